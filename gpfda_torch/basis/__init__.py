"""Bases of functions with exact roughness penalties, for `fields` and `means` to expand in."""

from .bspline import BSplineBasis
from .fourier import FourierBasis

__all__ = ["BSplineBasis", "FourierBasis"]
