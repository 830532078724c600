"""Functions of the inputs, for kernels and means to use."""
