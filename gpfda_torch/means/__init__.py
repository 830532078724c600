"""GPyTorch means for functional data. They add up with ``+``, also with GPyTorch's own."""

from .basis import BasisMean, ConcurrentMean, FunctionOnScalarMean
from .fixed import FixedMean, TabulatedMean
from .per_output import PerOutputMean

__all__ = [
    "BasisMean",
    "ConcurrentMean",
    "FixedMean",
    "FunctionOnScalarMean",
    "PerOutputMean",
    "TabulatedMean",
]
