"""Covariance functions, each usable alone in a stock GPyTorch model."""

from .anisotropic import AnisotropicKernel
from .convolution import ConvolutionKernel
from .cpace import CPACEKernel
from .functional import FunctionalKernel
from .geocentric import GeocentricKernel
from .gibbs import GibbsKernel
from .keops import KeOpsKernel
from .matern import GeneralMaternKernel
from .nonstationary import NonstationaryKernel
from .nystrom import NystromKernel
from .powered_exponential import PoweredExponentialKernel
from .separable import SeparableKernel
from .taper import TaperKernel
from .varying_scale import VaryingScaleKernel
from .white import WhiteKernel

__all__ = [
    "AnisotropicKernel",
    "CPACEKernel",
    "ConvolutionKernel",
    "FunctionalKernel",
    "GeneralMaternKernel",
    "GeocentricKernel",
    "GibbsKernel",
    "KeOpsKernel",
    "NonstationaryKernel",
    "NystromKernel",
    "PoweredExponentialKernel",
    "SeparableKernel",
    "TaperKernel",
    "VaryingScaleKernel",
    "WhiteKernel",
]
