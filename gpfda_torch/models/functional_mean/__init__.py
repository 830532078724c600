"""The parts of `GPFR`: its covariates, the terms of its mean, and their fit."""
