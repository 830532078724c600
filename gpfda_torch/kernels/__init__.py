"""Covariance functions, each usable alone in a stock GPyTorch model."""

from .cpace import CPACEKernel

__all__ = ["CPACEKernel"]
