"""Bases of functions with exact roughness penalties, for `fields` and `means` to expand in."""

from gpfda_torch.basis.bspline import BSplineBasis
from gpfda_torch.basis.fourier import FourierBasis

__all__ = ["BSplineBasis", "FourierBasis"]
