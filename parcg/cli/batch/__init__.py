"""Slurm batch scripts and their submission. Nothing here starts MPI."""
