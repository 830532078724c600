"""Fitting by composite likelihood on patches, and checking on held-out cells."""
