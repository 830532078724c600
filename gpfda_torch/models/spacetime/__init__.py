"""Penalised least squares on a product of a spatial and a temporal basis, for `STPDE`."""
