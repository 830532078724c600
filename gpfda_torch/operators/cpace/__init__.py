"""The algebra behind `CPACEKernel`, in the space of the scores."""
