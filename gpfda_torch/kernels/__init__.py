"""Covariance functions, each usable alone in a stock GPyTorch model."""

from .anisotropic import AnisotropicKernel
from .cpace import CPACEKernel
from .varying_scale import VaryingScaleKernel
from .white import WhiteKernel

__all__ = ["AnisotropicKernel", "CPACEKernel", "VaryingScaleKernel", "WhiteKernel"]
