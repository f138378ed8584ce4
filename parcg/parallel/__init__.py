"""Everything that talks to MPI. Importing `team` or a module that needs it starts MPI; this package alone does not."""
