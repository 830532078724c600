"""The parts of FPCR and FPLS: their covariates, the covariance of those, and the bases."""
