"""One self-contained page for a solve, a minimisation or a study. Nothing here starts MPI."""
