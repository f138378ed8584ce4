"""What a job leaves behind and prints: the output directory, its files, and progress."""
