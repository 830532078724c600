"""Trainable functions of the inputs: length scales, scales, anisotropy and eigenfunctions."""

from .mlp import MLPField
from .spherical import SphericalAnisotropy
from .spline import SplineField

__all__ = ["MLPField", "SphericalAnisotropy", "SplineField"]
