"""Soft limits on Σ, where the likelihood is flat or rewards a degenerate matrix."""

import math

import torch
from gpytorch import Module
from torch import Tensor

from gpfda_torch.fields import SphericalAnisotropy
from gpfda_torch.fields.penalty import penalise

_WEIGHT = 200.0  # so that to be a tenth beyond a limit everywhere costs one in log likelihood
_LONGEST = 10.0  # times the range of the inputs
_MOST_SHEAR = 5.0  # marginal over conditional length scale on an axis: a correlation of 0.98


def limit(model: Module, x: Tensor, sample: Tensor) -> None:
    """Penalise the `model`'s Σ where it is extreme for inputs `x`, as seen at a `sample` of them.

    Below half the spacing of the inputs a spline could plunge at no cost, and predictions between
    them would fall back to the mean. Where Σ is nearly singular, changes too slight for the
    roughness penalty to notice would change the kernel entirely.
    """
    gaps = [column.unique().diff() for column in x.mT]
    spacing = torch.stack([own.median() if len(own) else x.new_zeros(()) for own in gaps])
    extent = x.amax(0) - x.amin(0)
    longest = (_LONGEST * extent).where(extent > 0, math.inf)
    model.register_buffer("_sample", sample, persistent=False)
    model.register_buffer("_limits", torch.stack([spacing / 2, longest]).log(), persistent=False)
    penalise(model, _WEIGHT, _excess)


def _excess(model: Module) -> Tensor:
    shape = next(part for part in model.modules() if isinstance(part, SphericalAnisotropy))
    matrices, (shortest, longest) = shape(model._sample), model._limits
    lengths = matrices.diagonal(dim1=-2, dim2=-1).log() / 2
    conditional = -torch.linalg.inv(matrices).diagonal(dim1=-2, dim2=-1).log() / 2
    beyond = [
        shortest - conditional,
        lengths - longest,
        lengths - conditional - math.log(_MOST_SHEAR),
    ]
    return torch.cat(beyond, dim=-1).relu().square().sum(-1).mean()
