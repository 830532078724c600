"""Exact likelihoods and predictions by a dense Cholesky factor, alone or for a padded batch."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import reduce
from typing import NamedTuple

import torch
from gpytorch import settings
from gpytorch.kernels import AdditiveKernel, Kernel, ProductKernel, ScaleKernel
from torch import Tensor

from gpfda_torch.inference.likelihood import strips
from gpfda_torch.inference.likelihood.gaussian import replicated_log_density, whiten
from gpfda_torch.inference.likelihood.method import Latent
from gpfda_torch.inference.likelihood.model import GPModel, Replicates
from gpfda_torch.inference.likelihood.radial import as_radial
from gpfda_torch.kernels.terms import is_plain
from gpfda_torch.support.memory import batch_size

SHORT = 128  # groups up to this size are batched
BATCH_ENTRIES = 2**21  # of the matrices that are held at once
_PADDING = 8


class Batch(NamedTuple):
    """Groups of like size, stacked and padded. A lone group has no batch dimension."""

    members: list[int]
    data: Replicates
    present: Tensor | None  # (B, n)


def batches(groups: Sequence[Replicates]) -> Iterator[Batch]:
    """Stack the groups, so that thousands of short curves take a few calls of the kernel."""
    alike = defaultdict(list)
    for k, data in enumerate(groups):
        padded = -(-data.size // _PADDING) * _PADDING
        alike[padded, len(data.y), data.known_noise is None].append(k)
    for (padded, *_), indices in alike.items():
        entries = batch_size(BATCH_ENTRIES, groups[0].x.device)
        count = entries // padded**2 if padded <= SHORT else 1
        for first in range(0, len(indices), count):
            members = indices[first : first + count]
            yield Batch(members, *_stack([groups[k] for k in members]))


def _stack(groups: list[Replicates]) -> tuple[Replicates, Tensor | None]:
    if len(groups) == 1:
        return groups[0], None
    known = [data.known_noise for data in groups if data.known_noise is not None]
    joined = Replicates(
        torch.cat([data.x for data in groups]),
        torch.cat([data.y for data in groups], dim=-1),
        torch.cat(known) if known else None,
    )
    counts = [data.size for data in groups]
    sizes = torch.tensor(counts, device=joined.x.device)[:, None]
    slots = torch.arange(max(counts), device=sizes.device)
    # Padding repeats a real input, at which the kernel and the mean are sure to be defined.
    return joined.take(sizes.cumsum(0) - sizes + slots.minimum(sizes - 1)), slots < sizes


def matrix(kernel: Kernel, x1: Tensor, x2: Tensor | None = None) -> Tensor:
    """The kernel's values, (..., n, m).

    Sums and products are taken here. Where a part is of low rank, as `LinearKernel` is, GPyTorch
    would factorise the others on the way, with jitter or by Lanczos.
    """
    if not _is_composite(kernel):
        with settings.lazily_evaluate_kernels(False):
            return kernel(x1, x2).to_dense()
    if (columns := kernel.active_dims) is not None:
        x1, x2 = x1.index_select(-1, columns), None if x2 is None else x2.index_select(-1, columns)
    return _combined(kernel, x1, x2)


def _is_composite(kernel: Kernel) -> bool:
    if type(kernel) is ScaleKernel:
        return _is_composite(kernel.base_kernel)
    return is_plain(kernel, AdditiveKernel) or is_plain(kernel, ProductKernel)


def _combined(kernel: Kernel, x1: Tensor, x2: Tensor | None) -> Tensor:
    if isinstance(kernel, ScaleKernel):  # which has selected the columns for its base
        return kernel.outputscale[..., None, None] * _combined(kernel.base_kernel, x1, x2)
    operation = torch.add if isinstance(kernel, AdditiveKernel) else torch.mul
    return reduce(operation, (matrix(part, x1, x2) for part in kernel.kernels))


def log_likelihood(model: GPModel, data: Replicates, present: Tensor | None = None) -> Tensor:
    """The log density of all the curves."""
    covariance = _lower_covariance(model, data)
    return replicated_log_density(covariance, model.residuals(data), present).sum()


def latent(model: GPModel, data: Replicates, x: Tensor, present: Tensor | None = None) -> Latent:
    """Means (..., R, m) and variances (..., m) at `x`, (..., m, d), a few points at a time."""
    kernel, solve = model.covar_module, whiten(_lower_covariance(model, data), present)
    white = solve(model.residuals(data).mT).mT
    x = x.expand(*data.x.shape[:-2], -1, -1)
    mean, variance = x.new_empty(*white.shape[:-1], x.size(-2)), x.new_empty(x.shape[:-1])
    step = max(16, batch_size(BATCH_ENTRIES, x.device) // data.x.shape[:-1].numel())
    for first in range(0, x.size(-2), step):
        rows = slice(first, first + step)
        gain = solve(matrix(kernel, data.x, x[..., rows, :]))
        mean[..., rows] = white @ gain
        variance[..., rows] = kernel(x[..., rows, :], diag=True) - gain.square().sum(-2)
    return Latent(mean, variance.clamp_min(0))


def joint(model: GPModel, data: Replicates, x: Tensor) -> tuple[Tensor, Tensor]:
    """Means (R, m) and the covariance (m, m) at `x`."""
    kernel, solve = model.covar_module, whiten(_lower_covariance(model, data))
    gain = solve(matrix(kernel, data.x, x))
    return solve(model.residuals(data).mT).mT @ gain, matrix(kernel, x) - gain.mT @ gain


def has_loss(kernel: Kernel) -> bool:
    """Whether the kernel adds a loss term, computed from the one matrix that it is asked for."""
    return any(getattr(part, "_added_loss_terms", None) for part in kernel.modules())


def layout_for(kernel: Kernel, data: Replicates) -> list[strips.Place]:
    """The panels in which to ask for the kernel's matrix."""
    whole = strips.Place(slice(data.size), slice(data.size))
    return [whole] if has_loss(kernel) else strips.places(data.size, data.x.device)


def panels(kernel: Kernel, x: Tensor, layout: Sequence[strips.Place]) -> Iterator[Tensor]:
    """The kernel's values at `x`, (..., n, d), in each panel."""
    # The same arithmetic as in the fit, so a matrix that was factorised there can be here too.
    radial = as_radial(kernel, x)
    for rows, columns in layout:
        if radial:
            yield from radial.values([radial.squared_steps(x[rows], x[columns])])
        else:
            yield matrix(kernel, x[..., rows, :], None if rows == columns else x[..., columns, :])


def _lower_covariance(model: GPModel, data: Replicates) -> Tensor:
    """Kernel plus noise, right at least in the lower triangle."""
    layout = layout_for(model.covar_module, data)
    return strips.assemble(layout, panels(model.covar_module, data.x, layout), model.noise(data))
