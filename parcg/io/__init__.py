"""File formats and checkpoints."""
