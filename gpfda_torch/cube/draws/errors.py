"""Joint draws of the errors of a fill, each over its standard deviation."""

import itertools
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from gpfda_torch.cube.anomaly_gp import AnomalyGP
from gpfda_torch.cube.baseline.anomalies import Anomalies, Baseline, is_series
from gpfda_torch.cube.baseline.series import simulated_errors
from gpfda_torch.cube.compiled.jit import runs_compiled
from gpfda_torch.cube.core.workers import workers
from gpfda_torch.cube.draws.features import matern_draws
from gpfda_torch.cube.draws.normals import child_seed, site_keys, site_normals
from gpfda_torch.cube.draws.roots import TimeRoot
from gpfda_torch.cube.predict.sharing import SharedBlocks

ENTRIES_AT_ONCE = 2**28  # of the prior draws that share one sweep
_COLUMNS_OF_WAVES = 16  # dates times draws, fewer than which would not pay for their cosines
_MANY_ENTRIES = 2**20  # from which threads are used
_WAVES, _WHITE, _EXCESS, _DATES = range(4)


def drawn_errors(
    gp: AnomalyGP,
    anomalies: Anomalies,
    wanted: NDArray[np.bool_],
    gap_variance: float,
    count: int,
    seed: int,
) -> Iterator[tuple[slice, Tensor, Tensor, Tensor]]:
    """Batches of some of the `count` draws, n of the `wanted` gaps, and their errors, (n, R).

    The gaps are given by site and date. A measurement there has `gap_variance` of further noise, in
    the units of the anomalies.
    """
    if not wanted.any():
        return
    means, variances = _errors_of_means(gp.baseline, anomalies, count, child_seed(seed, _DATES))
    anomalies = gp.usable(anomalies)
    prior, gaps = _Prior(gp, anomalies, gap_variance, seed), anomalies.curves.isnan()
    rest = gp.likelihood.noise + gap_variance + variances - gp.baseline.trend_variance
    per_sweep = prior.group * max(1, ENTRIES_AT_ONCE // (prior.group * gaps.numel()))
    shared = SharedBlocks()
    for first in range(0, count, per_sweep):
        draws = slice(first, min(first + per_sweep, count))
        truth = prior.draw(draws).add_(means[:, draws].float())
        readings = truth.masked_fill(gaps[..., None], torch.nan)
        for batch, _ in gp.sweep(anomalies, readings).predict(wanted, shared):
            sites, dates, mean, variance = batch[:4]
            std = (variance + rest[dates]).sqrt().to(mean)
            yield draws, sites, dates, (truth[sites, dates] - mean) / std[:, None]


class _Prior:
    """Measurements of every cell, as `gp` expects them before it has seen any."""

    def __init__(self, gp: AnomalyGP, anomalies: Anomalies, gap_variance: float, seed: int) -> None:
        points, times, curves, excess = anomalies
        score = gp.by_likeness * gp.score_scale * gp.baseline.factors.leading_score(curves)
        self._sites = torch.column_stack([times.new_tensor(points), score])
        self._roots, self._seed = gp.kernel.roots, seed
        self._keys, self._compiled = site_keys(points, times.device), runs_compiled(curves)

        def covariance(terms: slice, i: Tensor, j: Tensor) -> Tensor:
            in_time = gp.kernel.in_time(times[i], times[j])
            in_time[0] += gp.likelihood.noise * (i[:, None] == j)
            return in_time[terms]

        self._white, self._ranges = (
            TimeRoot(partial(covariance, terms), len(times), times.device)
            for terms in (slice(1), slice(1, None))
        )
        self._excess = None
        if excess is not None or gap_variance:
            known = torch.zeros_like(curves) if excess is None else excess
            self._excess = known.masked_fill(curves.isnan(), gap_variance).sqrt_().float()
        self._shape, self.group = curves.shape, -(-_COLUMNS_OF_WAVES // len(times))

    def draw(self, draws: slice) -> Tensor:
        """(N, T, R), from the start of a `group`. Each follows from the seed and its number."""
        firsts, device = range(draws.start, draws.stop, self.group), self._keys.device
        table = self._roots.new_empty(draws.stop - draws.start, *self._shape, dtype=torch.float32)
        with workers(device, table.numel() >= _MANY_ENTRIES) as each:
            for out, some in zip(table.split(self.group), each(self._group, firsts), strict=True):
                out.copy_(some.permute(2, 0, 1)[: len(out)])
        return table.permute(1, 2, 0).contiguous()

    def _group(self, first: int) -> Tensor:
        (n_sites, n_dates), seed = self._shape, partial(child_seed, self._seed, first)

        def normals(purpose: int) -> Tensor:
            values = site_normals(self._keys, n_dates * self.group, seed(purpose))
            return values.view(n_sites, n_dates, self.group)

        shape = n_dates, self.group
        field = matern_draws(
            self._sites, self._roots, self._ranges, shape, seed(_WAVES), self._compiled
        )
        white = self._white.colour(normals(_WHITE).transpose(0, 1).reshape(1, n_dates, -1))
        field += white.view(n_dates, n_sites, -1).transpose(0, 1)
        if self._excess is not None:
            field.addcmul_(self._excess[..., None], normals(_EXCESS))
        return field


def _errors_of_means(
    baseline: Baseline, anomalies: Anomalies, count: int, seed: int
) -> tuple[Tensor, Tensor]:
    """Draws, (T, count), of the error in each date's mean, and their variances, (T,).

    Dates without readings err together, and so do all those of a single series.
    """
    times, empty, observed = baseline.times, baseline.counts == 0, anomalies.curves.isfinite()
    seeds, keys = itertools.count(), site_keys(np.arange(len(times))[:, None], times.device)

    def normals() -> Tensor:
        return site_normals(keys, count, child_seed(seed, next(seeds))).to(times)

    def simulate(covariance: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        root = TimeRoot(lambda i, j: covariance(i, j)[None], len(times), times.device)
        return root.colour(normals()[None])[0]

    errors, periods = normals(), baseline.components.periods
    levels = (baseline.trend - baseline.trend.mean()) / baseline.scale
    if is_series(observed) and baseline.counts.max() == 1:
        known = torch.zeros_like(levels).where(observed.any(0), torch.inf)
        readings = levels + anomalies.curves.nansum(0)
        errors = simulated_errors(times, readings, known, periods, False, simulate)
    elif empty.any() and not empty.all():
        known = baseline.trend_variance.masked_fill(empty, torch.inf)
        between = simulated_errors(times, levels, known, periods, True, simulate)
        errors = between.where(empty[:, None], errors)
    variances = baseline.trend_variance + baseline.unseen_variance * empty
    return errors * variances.sqrt()[:, None], variances
