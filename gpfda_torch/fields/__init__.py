"""Trainable functions of the inputs: length scales, scales, anisotropy and eigenfunctions."""

from gpfda_torch.fields.mlp import MLPField
from gpfda_torch.fields.spherical import SphericalAnisotropy
from gpfda_torch.fields.spline import SplineField

__all__ = ["MLPField", "SphericalAnisotropy", "SplineField"]
