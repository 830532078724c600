"""Finding bad readings, and giving each reading the weight that it deserves."""
