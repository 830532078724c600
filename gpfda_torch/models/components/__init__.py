"""The mean and the principal components of sparse curves, which PACE, CPACE and SPACE share."""
