"""`CPACE`: Austin's model, with score kernels fitted by maximum likelihood."""
