"""`GPFR`: a functional regression mean, plus a Gaussian process for each curve."""
