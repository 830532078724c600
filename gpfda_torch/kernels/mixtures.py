"""The parts of a space-time residual, Σ_j a_j(s, s') r_j(t, t'), which `fill` and CPACE share.

a_0 is a nugget, and the other a_j are Matérn kernels of several ranges. Inputs are in units of the
typical spacing between sites or dates.
"""

import math
from typing import Any

import torch
from gpytorch.constraints import GreaterThan
from gpytorch.kernels import Kernel, MaternKernel, RBFKernel, ScaleKernel
from torch import Tensor

from gpfda_torch.kernels.anisotropic import AnisotropicKernel
from gpfda_torch.kernels.white import WhiteKernel

N_RANGES = 4
_SHORTEST_RANGE = 1.5  # to start from, in typical steps between sites


def spatial_ranges(n_site_columns: int, extent: float) -> AnisotropicKernel:
    """The a_j but the white one, as a batch whose ranges start from a step to half the `extent`."""
    ends = math.log10(_SHORTEST_RANGE), math.log10(max(extent / 2, 4 * _SHORTEST_RANGE))
    starts = torch.logspace(*ends, N_RANGES)
    base = _starting_at(MaternKernel, starts, nu=1.5, ard_num_dims=n_site_columns)
    return AnisotropicKernel(base, n_site_columns, batch_shape=base.batch_shape)


def temporal_residuals(variance: float) -> Kernel:
    """The r_j, as a batch in which the ranges start with equal shares of the `variance`."""
    variances = torch.tensor([1 / 50] + [1 / N_RANGES] * N_RANGES) * variance
    lengthscales = torch.full_like(variances, 2.0)
    return (
        scaled(WhiteKernel(), 0.4 * variances)
        + scaled(_starting_at(MaternKernel, lengthscales, nu=0.5), 0.4 * variances)
        + scaled(_starting_at(RBFKernel, lengthscales), 0.2 * variances)
    )


def on_log_scale(least: float = 0.0) -> GreaterThan:
    """A constraint under which a step of the optimiser changes a value by a factor."""
    return GreaterThan(least, transform=torch.exp, inv_transform=torch.log)


def _starting_at(kind: type[Kernel], lengthscales: Tensor, **settings: Any) -> Kernel:
    kernel = kind(batch_shape=lengthscales.shape, lengthscale_constraint=on_log_scale(), **settings)
    kernel.lengthscale = lengthscales[:, None, None].expand_as(kernel.lengthscale)
    return kernel


def scaled(base: Kernel, variances: Tensor) -> ScaleKernel:
    """`base` times each of the `variances`, which are learned on the log scale."""
    kernel = ScaleKernel(base, batch_shape=variances.shape, outputscale_constraint=on_log_scale())
    kernel.outputscale = variances
    return kernel
