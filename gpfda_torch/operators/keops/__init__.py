"""The matrix-free algebra behind `KeOpsKernel`."""
