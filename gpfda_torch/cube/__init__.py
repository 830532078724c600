"""The engine of `fill`: a Gaussian process for sites by dates, at a cost linear in the cells."""
