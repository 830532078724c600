"""Models: they check data, assemble kernels and inference, fit and predict."""
