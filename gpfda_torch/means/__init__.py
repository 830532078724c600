"""GPyTorch means for functional data. They add up with ``+``, also with GPyTorch's own."""

from gpfda_torch.means.basis import BasisMean, ConcurrentMean, FunctionOnScalarMean
from gpfda_torch.means.fixed import FixedMean, TabulatedMean
from gpfda_torch.means.per_output import PerOutputMean

__all__ = [
    "BasisMean",
    "ConcurrentMean",
    "FixedMean",
    "FunctionOnScalarMean",
    "PerOutputMean",
    "TabulatedMean",
]
