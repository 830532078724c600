"""`ProductFPCA` and `MarginalFPCA`: principal components of surfaces."""
