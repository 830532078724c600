"""Fitting, likelihoods and neighbour search, shared by the models."""
