"""Laplace's approximation to the posterior of the splines, and what it implies at each input."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from gpfda_torch.inference.likelihood.model import Replicates
from gpfda_torch.models.nsgpr import smoothing
from gpfda_torch.models.nsgpr.model import VaryingModel
from gpfda_torch.models.nsgpr.neighbourhoods import covering, neighbourhoods

_LEAST_DRAWS = 1024
_IN_A_TAIL = 16  # draws
_VALUES_AT_ONCE = 2**17


@torch.no_grad()
def coefficient_covariance(model: VaryingModel, groups: Sequence[Replicates], seed: int) -> Tensor:
    """The covariance of the coefficients of `model.all_splines()`, fitted to `groups`."""
    splines, random = model.all_splines(), np.random.default_rng(seed)
    lengths = model.covar_module.covariance_fn.lengthscale(model._sample).log().mean(0).exp()
    if model.neighbourhood is None:
        parts = covering(groups, lengths, random)
    else:
        parts = neighbourhoods(groups, model.neighbourhood, lengths, random)
    count, total = (sum(data.y.numel() for data in own) for own in (parts, groups))
    used = total if model.neighbourhood is None else count
    information = model.information(splines, parts) * used / count
    strengths = splines.strengths
    chosen = range(0 if model.strengths is None else splines.in_kernel, len(model.splines().sizes))
    for k in chosen:
        strengths[k] = smoothing.least_plausible(information, splines, k)
    return torch.linalg.inv(smoothing.penalised(information, splines.roots, strengths))


@torch.no_grad()
def quantiles(model: VaryingModel, covariance: Tensor, x: Tensor, level: float) -> list[Tensor]:
    """The lower and upper ends for each of `local_parameters` at `x`, each (2, m, ...)."""
    splines = model.all_splines()
    sizes, tail = splines.sizes, (1 - level) / 2
    count = int(np.clip(2 ** np.ceil(np.log2(_IN_A_TAIL / tail)), _LEAST_DRAWS, _VALUES_AT_ONCE))
    ends = [int(tail * count), count - 1 - int(tail * count)]
    with torch.device("cpu"):  # where the sequence is made
        uniform = torch.quasirandom.SobolEngine(len(sizes)).draw(count, dtype=torch.float64)
    white = torch.special.ndtri(uniform + 0.5 / count).to(x)
    pieces = []
    for points in x.split(_VALUES_AT_ONCE // count):
        designs = splines.designs(points)
        places = torch.block_diag(*(x.new_ones(1, size) for size in sizes))
        loadings = places * torch.cat(designs, dim=-1)[:, None]
        root = torch.linalg.cholesky(loadings @ covariance @ loadings.mT)
        drawn = local_parameters(model, points, (white @ root.mT).movedim(1, 0))
        # An axis has no sign, so each draw takes the one that is nearer to the estimate's.
        directions, fitted = drawn[5], local_parameters(model, points)[5]
        drawn[5] = directions * (directions * fitted).sum(-2, keepdim=True).sign()
        pieces.append([own.sort(dim=0).values[ends] for own in drawn])
    return [torch.cat(own, dim=1) for own in zip(*pieces, strict=True)]


@torch.no_grad()
def local_parameters(model: VaryingModel, x: Tensor, changes: Tensor | None = None) -> list[Tensor]:
    """The fields of `LocalParameters` at `x`, with any `changes`, (..., m, F), in the functions."""
    splines, noise_std = model.splines(), model.noise_at(x).sqrt()
    count = splines.in_kernel
    changes = x.new_zeros(len(x), count) if changes is None else changes
    values = splines.values(splines.designs(x))[:, :count] + changes[..., :count]
    points = torch.cat([x.expand(*values.shape[:-1], -1), values], dim=-1)
    kernel = model.family.pointwise().to(x)
    shape = kernel.covariance_fn
    std = torch.ones_like(values[..., 0]) if kernel.scale_fn is None else kernel.scale_fn(points)
    noise_std = noise_std * changes[..., count:].sum(-1).exp()
    found = shape(points), shape.lengthscale(points), shape.correlation(points)
    return [std, *found, *shape.principal_axes(points), noise_std]
