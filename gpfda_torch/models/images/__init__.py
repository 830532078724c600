"""Principal components of a series of images, for `FTSM`."""
