"""Covariance functions, each usable alone in a stock GPyTorch model."""

from gpfda_torch.kernels.anisotropic import AnisotropicKernel
from gpfda_torch.kernels.convolution import ConvolutionKernel
from gpfda_torch.kernels.cpace import CPACEKernel
from gpfda_torch.kernels.functional import FunctionalKernel
from gpfda_torch.kernels.geocentric import GeocentricKernel
from gpfda_torch.kernels.gibbs import GibbsKernel
from gpfda_torch.kernels.keops import KeOpsKernel
from gpfda_torch.kernels.matern import GeneralMaternKernel
from gpfda_torch.kernels.nonstationary import NonstationaryKernel
from gpfda_torch.kernels.nystrom import NystromKernel
from gpfda_torch.kernels.powered_exponential import PoweredExponentialKernel
from gpfda_torch.kernels.separable import SeparableKernel
from gpfda_torch.kernels.sum import SumKernel
from gpfda_torch.kernels.taper import TaperKernel
from gpfda_torch.kernels.varying_scale import VaryingScaleKernel
from gpfda_torch.kernels.white import WhiteKernel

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
    "SumKernel",
    "TaperKernel",
    "VaryingScaleKernel",
    "WhiteKernel",
]
