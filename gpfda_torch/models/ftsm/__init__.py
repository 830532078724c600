"""`FTSM`: principal components of a series of images, with scores forecast in time."""
