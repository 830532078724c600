"""Optimisers, and the coordinates in which they move the parameters."""
