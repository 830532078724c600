"""The algebra behind `NystromKernel`, in the space of the inducing points."""
