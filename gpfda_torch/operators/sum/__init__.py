"""Sums of covariances, solved with whatever structure their terms have."""
