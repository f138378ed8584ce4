"""Formats for a rank's owned block, one a file. Each stores the strict lower triangle and applies both."""
