"""Model problems. Each rank builds only its own rows."""
