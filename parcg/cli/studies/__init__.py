"""Scaling studies: they launch MPI jobs and read what those measured, and never start MPI themselves."""
