"""Linear solves: the methods, the control around them, and sequences of solves."""
