"""Preconditioners, one a file. Each applies an approximate inverse of A."""
