"""The subcommands of `parcg`, one a file."""
