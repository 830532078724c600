"""The model, the contract of an inference method, and the exact likelihood."""
