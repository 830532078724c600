"""What its surroundings say that each reading should be, without a fitted model.

Bad readings must be found before any mean or covariance is estimated. So each reading is compared
with weighted averages of its trusted neighbours, which cost far less than kriging.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import embedding_bag

from gpfda_torch.support.geometry import quick_tree
from gpfda_torch.support.memory import batch_size

_NEAR_SITES, _NEAR_DATES = 20, 6
_SLIGHT = 0.01  # the weight of the date's mean, beside one for a full set of neighbours
_SUPPORTS = (0.02, 0.1, 0.25, 0.5, 0.8)  # shares of trusted neighbours, between which scales differ
_HOPS, _WIDE_PRIOR = 12, 0.1  # of a wide average, and the weight of the date's mean in it
_SAMPLE = 20_000  # readings from which a quantile is taken
_MANY_CELLS = 500_000  # from which not all are listed first
_ENTRIES_AT_ONCE = 2**18
_CLIP = 36.0  # the most that one squared standardised residual adds to a local variance
_PRIOR_SITES, _PRIOR_DATES = 0.15, 4.0  # pseudo-weights that shrink the local variances to one


class Residuals(NamedTuple):
    """How each reading differs from its expectation. All are (N, T)."""

    error: Tensor  # the reading less its expectation, and zero in the gaps
    scale: Tensor  # the usual size of that
    anomaly: Tensor  # the reading less its date's mean and its site's level


class Neighbourhood:
    """The nearest others of each of (n, d) points, with normalised inverse-distance weights."""

    def __init__(self, points: NDArray, count: int, device: torch.device) -> None:
        ranks = np.arange(min(count + 1, len(points))) + 1
        distance, index = quick_tree(points).query(points, ranks, workers=torch.get_num_threads())
        weights = (index != np.arange(len(points))[:, None]) / np.maximum(distance, 0.5)
        weights /= np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
        self.index = torch.as_tensor(index, device=device)
        self.weights = torch.as_tensor(weights.astype(np.float32), device=device)

    def total(self, table: Tensor) -> Tensor:
        """The weighted sum, for each row of `table`, (n, m), of its neighbours' rows."""
        rows = table.contiguous()
        return embedding_bag(self.index, rows, per_sample_weights=self.weights, mode="sum")


class Surroundings:
    """The neighbours in space and time of the cells at (N, d) `points` and (T,) `times`.

    Both are in typical steps. Tables are (N, T) and in float32, on `device`.
    """

    def __init__(self, points: NDArray, times: NDArray, device: torch.device) -> None:
        self.points, self.times, self.device = points, times, device

    @cached_property
    def sites(self) -> Neighbourhood:
        return Neighbourhood(self.points, _NEAR_SITES, self.device)

    @cached_property
    def dates(self) -> Neighbourhood:
        return Neighbourhood(self.times[:, None], _NEAR_DATES, self.device)

    def share_near(self, cells: Tensor, among: Tensor) -> Tensor:
        """The share of `cells` among each cell's neighbours in `among`. Both may be weights."""
        if len(self.points) == 1:
            near, total = (self.dates.total(x.float().T).T for x in (cells, among))
        else:
            near, total = (self.sites.total(x.float()) for x in (cells, among))
        return near / total.clamp(min=1e-6)

    def residuals(self, curves: Tensor, trust: Tensor) -> Residuals:
        """Compare standardised `curves` with their neighbours, weighted by `trust`, 0 to 1.

        The expectation is the site's usual level, plus the average anomaly of the nearby sites,
        plus a share of how the site differed from them on the nearby dates.
        """
        values, support = curves.nan_to_num(), self.sites.total(trust)
        n_sites, n_dates = values.shape
        # Fresh tables cost more than the arithmetic, so one is reused and the rest is in place.
        work = trust * values
        anomaly = values.sub_(work.sum(0) / (trust.sum(0) + 1e-6) * (n_sites > 1))
        level = torch.mul(trust, anomaly, out=work).sum(1, True) / (trust.sum(1, True) + 1)
        anomaly -= level * (n_dates > 1)
        error = self.sites.total(torch.mul(trust, anomaly, out=work))
        error.div_(torch.add(support, _SLIGHT, out=work)).neg_().add_(anomaly)
        if n_dates > 1:
            # The level is estimated again, now without the weather and without the date itself.
            error += level
            weight = work.sqrt_().mul_(trust) if n_sites > 1 else trust
            recent, sums = torch.empty_like(error), error.new_zeros(2)
            for own, weights, out in _by_rows(error, weight, recent):
                own -= _of_others(weights * own) / _of_others(weights).add_(0.3)
                total = self.dates.total(weights.T).add_(0.05)
                weights = weights * out.copy_(self.dates.total((weights * own).T).div_(total).T)
                sums += torch.stack([(weights * own).sum(), (weights * out).sum()])
            error -= recent.mul_((sums[0] / sums[1].clamp(min=1e-30)).clamp(0, 1))
            del recent
        error.masked_fill_(curves.isnan(), 0)
        return Residuals(error, self._scale(error, trust, support, work), anomaly)

    def wide_average(self, anomaly: Tensor, trust: Tensor) -> Tensor:
        """The average `anomaly` over a region several neighbourhoods wide, shrunk towards zero."""
        sums = torch.cat([trust * anomaly, trust], dim=1)
        for _ in range(_HOPS):
            sums = self.sites.total(sums)
        total, weight = sums.chunk(2, dim=1)
        return total / (weight + _WIDE_PRIOR)

    def _scale(self, error: Tensor, trust: Tensor, support: Tensor, work: Tensor) -> Tensor:
        """The scale for so many neighbours, times the roughness there, then and on other dates."""
        sample, edges = some_cells(trust > 0.5), support.new_tensor(_SUPPORTS)
        sizes = error.flatten()[sample].abs()
        groups = torch.bucketize(support.flatten()[sample], edges)
        scales = [error.new_tensor(1e-6)]
        if len(sizes):  # where most readings are equal, as zeros of rain are, a median is zero
            scales.append(sizes.clamp(max=sizes.quantile(0.9)).mean().clamp(min=1e-6) / 2)
        for k in reversed(range(len(_SUPPORTS) + 1)):  # fewer neighbours never predict better
            own = sizes[groups == k]
            scales.append(
                (1.48 * own.median()).maximum(scales[-1]) if len(own) >= 10 else scales[-1]
            )
        scale, by_group = torch.empty_like(error), torch.stack(scales[::-1])
        for own, near in _by_rows(scale, support):
            own.copy_(by_group[torch.bucketize(near, edges)])
        squares = torch.div(error, scale, out=work).square_().clamp_(max=_CLIP).mul_(trust)
        now = self.sites.total(squares).add_(_PRIOR_SITES)
        for own, near, weights, out in _by_rows(squares, support, trust, now):
            usual = _of_others(own).add_(_PRIOR_DATES).div_(_of_others(weights).add_(_PRIOR_DATES))
            out.div_(near + _PRIOR_SITES).lerp_(usual, 1 / 3)
        return now.sqrt_().mul_(scale)


def some_cells(cells: Tensor) -> Tensor:
    """The flat indices of an even sample of the `cells`, large enough for quantiles."""
    step = 1 + int(cells.count_nonzero()) // _MANY_CELLS
    while math.gcd(step, cells.size(-1)) > 1:  # or it would meet only some of the dates
        step += 1
    index = cells.flatten()[::step].nonzero()[:, 0] * step
    return index[:: 1 + len(index) // _SAMPLE]


def _by_rows(*tables: Tensor) -> Iterator[tuple[Tensor, ...]]:
    """Views of the same few rows of each table, whose temporaries stay in the cache."""
    rows = 1 + batch_size(_ENTRIES_AT_ONCE, tables[0].device) // tables[0].size(1)
    return zip(*(table.split(rows) for table in tables), strict=True)


def _of_others(table: Tensor) -> Tensor:
    """For each cell, the sum over its site's other dates."""
    return table.sum(1, keepdim=True) - table
