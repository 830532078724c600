"""`GPR`: Gaussian process regression with any kernel."""
