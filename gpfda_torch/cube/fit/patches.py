"""Composite likelihood: a fit to small patches, at a cost that does not grow with the cube."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from gpytorch.likelihoods import GaussianLikelihood
from numpy.typing import NDArray
from torch import Tensor

from gpfda_torch.cube.core.kernel import CubeKernel, DatePairs
from gpfda_torch.cube.core.precision import Precision, require_digits
from gpfda_torch.cube.fit.cells import between_cells
from gpfda_torch.inference.likelihood.gaussian import factored_log_density
from gpfda_torch.inference.optim.adam import minimise_in_batches
from gpfda_torch.support.geometry import extent, quick_tree
from gpfda_torch.support.neighbours import Indices
from gpfda_torch.support.threads import serial_torch

_CELLS_PER_PATCH = 256
_CELLS_PER_STEP = 512
_CUT_AT_ONCE = 2**19  # entries of the curves from which patches are cut
_MANY_CELLS = 20_000  # observed, from which float32 is tried
_MAX_SITES = 96
_MAX_DATES = 64
_DATES_PER_PATCH = 12  # when every site is seen on every date; more as they are seen less often
_DATES_PER_NETWORK_PATCH = 5
# A patch's dates are drawn from a run this many times their number. The steps cycle through these.
_SPREADS, _NETWORK_SPREADS = (1, 3), (1, 3, 1, 30)
_LEARNING_RATE = 0.1
_STRETCH_LEARNING_RATE = 0.03
# The ranges start evenly spread. Left to move fast, they bunch and leave scales uncovered.
_RANGE_LEARNING_RATE = 0.015
_PRIOR_STD = 3.0  # of every raw parameter, about its starting value
_ANISOTROPY_STD = 0.35  # of the logarithms by which a range differs with direction


class PatchSource(NamedTuple):
    """The data from which patches are cut."""

    points: NDArray  # (N, d)
    times: Tensor  # (T,)
    curves: Tensor  # (N, T), of mean zero, NaN in the gaps
    # From sites (n, P, S) and their dates (n, W) to the sites' inputs (n, P, S, d), NaN if unknown.
    site_inputs: Callable[[Tensor, Tensor], Tensor]
    most_dates: int  # in one patch
    network: bool  # whether the sites are few, so that a patch should hold many of them


class Patches(NamedTuple):
    """P patches of S sites on W common dates, as n cells each. Padding comes last."""

    sites: Tensor  # (..., P, S, d)
    cells: Tensor  # (..., P, n): site * W + date
    values: Tensor  # (..., P, n), NaN for padding

    @classmethod
    def of(cls, sites: Tensor, values: Tensor) -> "Patches":
        """The first `_CELLS_PER_PATCH` of the `values`, (..., P, S, W), that are not NaN."""
        values = values.flatten(-2)
        cells = values.isnan().argsort(dim=-1, stable=True)[..., :_CELLS_PER_PATCH]
        return cls(sites, cells, values.gather(-1, cells))


def fit_to_patches(
    kernel: CubeKernel,
    likelihood: GaussianLikelihood,
    source: PatchSource,
    steps: int,
    rng: np.random.Generator,
    progress: bool | None,
) -> None:
    """Maximise the exact likelihood of random patches: dozens of sites on a dozen dates."""
    points, _, curves, _, most_dates, network = source
    observed = ~curves.isnan().cpu().numpy()
    all_sites, all_dates = _sample_patches(points, observed, most_dates, network, steps, rng)
    sites, dates = (torch.as_tensor(a, device=curves.device) for a in (all_sites, all_dates))
    batches = _cut(kernel, source, sites, dates)
    parameters = [*kernel.parameters(), *likelihood.parameters()]
    start = torch.nn.utils.parameters_to_vector(parameters).detach()
    n_cells = min(_CELLS_PER_STEP, int(observed.sum()))
    n_seen = min(steps * n_cells, int(observed.sum()))
    precision = Precision(curves.dtype, large=observed.sum() >= _MANY_CELLS)

    # Every date of a network repeats the same pairs of sites, so the evidence for anisotropy, and
    # its weight against the prior, grows with the sites and not with the observations.
    n_sites = int(observed.any(axis=1).sum())

    def loss(step: int) -> Tensor:
        fit = precision.run(partial(patch_log_density, kernel, likelihood.noise, *next(batches)))
        drift = torch.nn.utils.parameters_to_vector(parameters) - start
        penalty = drift.square().sum() / (2 * _PRIOR_STD**2 * n_seen)
        if network:
            penalty = penalty + _anisotropy(kernel) / (2 * _ANISOTROPY_STD**2 * n_sites)
        return penalty - fit.sum() / n_cells

    rates = dict.fromkeys(parameters, _LEARNING_RATE)
    rates[kernel.ranges.raw_stretch] = _STRETCH_LEARNING_RATE
    rates[kernel.ranges.base_kernel.raw_lengthscale] = _RANGE_LEARNING_RATE
    with serial_torch():  # threads would mostly wait for each other on matrices this small
        minimise_in_batches(loss, rates, steps, progress)


def patch_log_density(
    kernel: CubeKernel, noise: Tensor, patches: Patches, dates: DatePairs, dtype: torch.dtype
) -> Tensor:
    """The log density of each patch, (P,). Its covariance is built and factorised in `dtype`."""
    n_patches, n_sites, n_dates = *patches.sites.shape[:2], len(dates.lag)
    count = int((~patches.values.isnan()).sum(1).max().clamp(min=1))
    cells, values = patches.cells[:, :count], patches.values[:, :count]
    padding, site, date = values.isnan(), cells // n_dates, cells % n_dates
    ranges = kernel.in_space(patches.sites, patches.sites, dtype)
    white = torch.eye(n_sites, dtype=dtype, device=site.device).expand_as(ranges[:1])
    in_time = kernel.between(dates).to(dtype)[:, None].expand(-1, n_patches, -1, -1)
    # Padding gets a date that is independent of all, and a variance at which zero has density one.
    in_time, date = (
        torch.nn.functional.pad(in_time, (0, 1, 0, 1)),
        date.masked_fill(padding, n_dates),
    )
    nugget = torch.where(padding, 1 / (2 * math.pi), noise).to(dtype)
    covariance = (
        between_cells(torch.cat([white, ranges]), in_time, site, date) + nugget.diag_embed()
    )
    cholesky = torch.linalg.cholesky(covariance.detach().mT)  # in LAPACK's layout
    require_digits(cholesky.diagonal(0, 1, 2), covariance.detach().diagonal(0, 1, 2))
    return factored_log_density(covariance, cholesky, values.nan_to_num().to(dtype)[:, None], count)


def _cut(
    kernel: CubeKernel, source: PatchSource, sites: Tensor, dates: Tensor
) -> Iterator[tuple[Patches, DatePairs]]:
    """The data of each step, from its `sites`, (steps, P, S), and `dates`, (steps, W)."""
    at_once = -(-_CUT_AT_ONCE // (sites[0].numel() * len(source.times)))
    for where, when in zip(sites.split(at_once), dates.split(at_once), strict=True):
        inputs, times = source.site_inputs(where, when), source.times[when]
        usable = (where >= 0) & ~inputs.isnan().any(-1)
        values = source.curves[where[..., None], when[:, None, None]]
        patches = Patches.of(inputs.nan_to_num(), values.where(usable[..., None], torch.nan))
        pairs = kernel.date_pairs(times, times)
        for step in range(len(when)):
            yield Patches(*(x[step] for x in patches)), DatePairs(*(x[step] for x in pairs))


def _anisotropy(kernel: CubeKernel) -> Tensor:
    """A sum of squares that is zero if no range depends on direction."""
    lengths = kernel.ranges.base_kernel.lengthscale[..., :-1].log()
    uneven = lengths - lengths.mean(-1, keepdim=True)
    return kernel.ranges.raw_stretch.square().sum() + uneven.square().sum()


def _sample_patches(
    points: NDArray,
    observed: NDArray[np.bool_],
    most_dates: int,
    network: bool,
    steps: int,
    rng: np.random.Generator,
) -> tuple[Indices, Indices]:
    """The sites, (steps, P, S), and the dates, (steps, W), of each step's P patches."""
    seen, busy = np.flatnonzero(observed.any(axis=1)), np.flatnonzero(observed.any(axis=0))
    density = observed.sum() / (len(seen) * len(busy))
    usual = _DATES_PER_NETWORK_PATCH if network else _DATES_PER_PATCH
    n_dates = min(most_dates, _MAX_DATES, len(busy), round(usual / density**0.7))
    n_sites = min(_MAX_SITES, len(seen), round(_CELLS_PER_PATCH / (n_dates * density)))
    n_patches = round(_CELLS_PER_STEP / min(_CELLS_PER_PATCH, n_sites * n_dates * density))
    n_patches = min(n_patches, 8, -(-len(seen) // n_sites))

    # Some steps spread their dates out, so that long lags inform the temporal ranges too.
    spans = np.minimum(
        len(busy), n_dates * np.resize(_NETWORK_SPREADS if network else _SPREADS, steps)
    )
    firsts = (rng.integers(len(busy), size=steps) - spans // 2).clip(0, len(busy) - spans)
    offsets = np.arange(spans.max())
    order = np.where(offsets < spans[:, None], rng.random((steps, len(offsets))), 2).argsort(axis=1)
    dates = busy[firsts[:, None] + np.sort(order[:, :n_dates], axis=1)]

    counts = observed[seen].sum(axis=1)
    roots = rng.choice(len(seen), steps * n_patches, p=counts / counts.sum())
    clusters = _grow_clusters(points[seen], roots, n_sites, rng)
    return np.where(clusters >= 0, seen[clusters], -1).reshape(steps, n_patches, -1), dates


def _grow_clusters(points: NDArray, roots: Indices, size: int, rng: np.random.Generator) -> Indices:
    """A cluster of clusters around each root, (n, size), with -1 in place of repeats.

    Each round, every member gains a partner, at distances that shrink from a good part of the
    domain to a single step. So every range is seen, and the short ones most often.
    """
    if size == len(points):
        return np.tile(np.arange(size), (len(roots), 1))
    tree, members = quick_tree(points), roots[:, None]
    log_reach = np.log(max(extent(points) / 3, 2))
    while (count := members.shape[1]) < size:
        parents = members[:, : size - count]
        grown = min(1, np.log(count) / np.log(max(size / 2, 2)))
        length = np.exp(log_reach * rng.uniform(0.6 * (1 - grown), 1 - 0.7 * grown, parents.shape))
        direction = rng.standard_normal((*parents.shape, points.shape[1]))
        direction /= np.linalg.norm(direction, axis=-1, keepdims=True)
        near = tree.query(points[parents] + length[..., None] * direction, min(4, size))[1]
        is_member = (near[..., None] == members[:, None, None, :]).any(axis=-1)
        partners = np.take_along_axis(near, is_member.argmin(axis=-1)[..., None], axis=-1)
        members = np.hstack([members, partners[..., 0]])
    # Sorted, so that a patch that is cut short loses whole clusters and keeps its close pairs.
    members = np.sort(members, axis=1)
    return np.where(np.diff(members, axis=1, prepend=-1) == 0, -1, members)
