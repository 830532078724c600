"""Trainable functions of the inputs: length scales, scales, anisotropy and eigenfunctions."""

from .covariates import WithCovariates
from .mlp import MLPField
from .spherical import SphericalAnisotropy
from .spline import SplineField

__all__ = ["MLPField", "SphericalAnisotropy", "SplineField", "WithCovariates"]
