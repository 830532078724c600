"""Several outputs, each in its own units, whose inputs end in a column with their index."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from gpytorch.kernels import Kernel
from gpytorch.means import Mean
from torch import Tensor

from gpfda_torch.inference.likelihood.model import GPModel, Replicates
from gpfda_torch.kernels import ConvolutionKernel
from gpfda_torch.models.common.curves import Curves


def by_output(values: Tensor, x: Tensor) -> Tensor:
    """The one of `values`, (M,), that belongs to each row of `x`, (..., n, d + 1)."""
    return values[x[..., -1].long()]


def of_output(groups: Sequence[Replicates], output: int) -> list[Replicates]:
    """The observations of one output, in the groups that have any."""
    own = (data.take(data.x[:, -1] == output) for data in groups)
    return [data for data in own if data.size]


def convolutions(kernel: Kernel) -> list[ConvolutionKernel]:
    """The global part of the kernel, and then any local part."""
    return [part for part in kernel.modules() if isinstance(part, ConvolutionKernel)]


class Units(NamedTuple):
    """The standard units (y - centre) / scale of each output, in which all inference runs.

    Jitter, tolerances and the floor of the noise are relative to the whole covariance, so in the
    user's units they would drown an output that is much smaller than another.
    """

    centre: Tensor  # (M,)
    scale: Tensor  # (M,)

    def standard(self, values: Tensor, x: Tensor) -> Tensor:
        """`values`, (..., n), at the rows of `x`, in standard units."""
        return (values - by_output(self.centre, x)) / by_output(self.scale, x)

    def original(self, values: Tensor, x: Tensor) -> Tensor:
        """The inverse of `standard`."""
        return values * by_output(self.scale, x) + by_output(self.centre, x)

    def standard_curves(self, curves: Curves) -> Curves:
        groups = [replace(data, y=self.standard(data.y, data.x)) for data in curves.groups]
        return curves._replace(groups=groups)

    def standard_model(self, model: GPModel) -> GPModel:
        """A copy of a model in the user's units, in standard ones."""
        result = _rescaled(model, 1 / self.scale)
        result.mean_module = StandardMean(result.mean_module, self)
        return result

    def original_model(self, model: GPModel) -> GPModel:
        """The inverse of `standard_model`."""
        result = _rescaled(model, self.scale)
        result.mean_module = result.mean_module.original
        return result


class StandardMean(Mean):
    """A mean that works in the user's units, read in standard ones."""

    def __init__(self, original: Mean, units: Units) -> None:
        super().__init__()
        self.original, self.units = original, units

    def forward(self, x: Tensor) -> Tensor:
        return self.units.standard(self.original(x), x)


@torch.no_grad()
def _rescaled(model: GPModel, factors: Tensor) -> GPModel:
    result = copy.deepcopy(model).train()  # which drops all caches
    for part in convolutions(result.covar_module):
        part.shared_scale = part.shared_scale * factors
        part.private_scale = part.private_scale * factors
    result.likelihood.noise = result.likelihood.noise * factors.square()
    return result.eval()
