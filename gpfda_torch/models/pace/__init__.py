"""`PACE`, and the functional principal components from which CPACE and SPACE start."""
