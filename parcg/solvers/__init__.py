"""Linear solvers: one driver, and one file for each method's state, kernels and step."""
