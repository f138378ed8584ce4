"""Problem files and their typed settings. Nothing here starts MPI."""
