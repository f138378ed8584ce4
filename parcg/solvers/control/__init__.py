"""What surrounds every method: when to check, what the check found, and how a solve ends."""
