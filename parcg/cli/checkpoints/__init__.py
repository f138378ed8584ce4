"""Saving a running iteration, and finding it again."""
