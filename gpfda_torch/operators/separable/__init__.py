"""The Kronecker algebra behind `SeparableKernel`, on full and gappy grids."""
