"""A baseline on further dates, between those that it was learned on or beyond them."""

from collections.abc import Sequence

import torch
from torch import Tensor

from gpfda_torch.cube.baseline.anomalies import Baseline
from gpfda_torch.cube.baseline.components import TimeShapes, known_shapes
from gpfda_torch.cube.baseline.factors import FactorModel
from gpfda_torch.cube.baseline.seasons import (
    new_season_variance,
    unseen_beyond,
    unseen_in_phase,
    unseen_outside,
)
from gpfda_torch.cube.baseline.series import fit_series
from gpfda_torch.cube.baseline.trend import bridging_trend, smooth_trend
from gpfda_torch.fields.tabulated import Tabulated

_FEW_DATES = 5  # with which a far forecast gains the whole variance of the readings
_SHAPE_ERROR = 1e-3  # the variance of a fitted value of a shape, whose mean square is one


def with_dates(
    baseline: Baseline, new: Tensor, cycles: Sequence[float], series: Tensor | None = None
) -> tuple[Baseline, Tensor, Tensor]:
    """The baseline on its own dates, where nothing changes, and on the `new` ones.

    It also gives the place of each old date among them all, and the share of each date's season
    that was never seen. It needs none of the data, so every tile of a cube gets the same. But the
    trend of a single `series` is already smoothed, so its readings are given, on the old dates.
    """
    times = torch.cat([baseline.times, new]).sort().values
    old = torch.searchsorted(times, baseline.times)

    def kept(values: Tensor, otherwise: Tensor | float) -> Tensor:
        table = values.new_zeros(len(times), *values.shape[1:]) + otherwise
        return table.index_copy_(0, old, values)

    counts, periods = kept(baseline.counts.to(times), torch.nan), baseline.components.periods
    busy, seen = counts > 0, baseline.counts > 0
    first, last = times[busy][[0, -1]].tolist()
    centre = baseline.trend[seen].mean()
    levels = (baseline.trend - centre) / baseline.scale
    errors = kept(baseline.trend_variance, 0).where(busy, torch.inf)
    if series is None:
        trend, variance = bridging_trend(times, kept(levels, 0), errors, periods, last - first)
    else:
        readings, span = (series - centre) / baseline.scale, float(baseline.times.diff().sum())
        errors = torch.zeros_like(errors).where(busy, torch.inf)
        trend, variance, _ = fit_series(times, kept(readings, 0), errors, periods, span)

    def continued(values: Tensor) -> tuple[Tensor, Tensor]:
        """A quantity of each date returns to its seasonal mean, away from the data."""
        least = times.new_tensor(_SHAPE_ERROR)
        return smooth_trend(times, kept(values, 0), least.where(busy, torch.inf), known, least)

    shapes, factors, known = baseline.components, baseline.factors, known_shapes(times, periods)
    learned = [continued(column) for column in shapes.functions[:, known.size(1) :].T]
    functions = kept(shapes.functions, torch.column_stack([known, *(mean for mean, _ in learned)]))
    log_variance, doubt = continued(shapes.date_variance.log())
    date_variance = (log_variance + doubt / 2).exp().clamp(max=shapes.date_variance.max())
    spreads = factors.loadings.norm(dim=0) / shapes.functions.norm(dim=0).clamp(min=1e-100)
    doubts = torch.column_stack([0 * known, *(variance for _, variance in learned)])

    # Dates that are too few, or all of one season, show less than there is.
    in_phase = unseen_in_phase(times, counts[None], periods)[0]
    beyond = unseen_beyond(times, first, last, cycles)
    total = baseline.total_variance
    over_time = levels[seen].square().mean() + factors.noise.mean() + spreads[1:].square().sum()
    unseen = total * in_phase.clamp(min=float(seen.sum()) ** -3).maximum(
        new_season_variance(times, counts, periods) - variance / total
    )
    # A few dates may all share one spell of weather, and then say nothing of the next.
    brief = (_FEW_DATES / int(seen.sum())) ** 1.5
    unseen = unseen.maximum(over_time * beyond).maximum(
        total * brief * unseen_outside(times, first, last, max(last - first, 1))
    )
    unseen = unseen.maximum(
        Tabulated(baseline.times, baseline.unseen_variance[:, None])(times)[:, 0]
    )
    extended = Baseline(
        times=times,
        counts=kept(baseline.counts, 0),
        trend=kept(baseline.trend, centre + baseline.scale * trend),
        trend_variance=kept(baseline.trend_variance, variance),
        unseen_variance=kept(baseline.unseen_variance, unseen),
        scale=baseline.scale,
        components=TimeShapes(functions, periods, kept(shapes.date_variance, date_variance)),
        factors=FactorModel(
            kept(factors.mean, 0),
            kept(factors.loadings, functions * spreads),
            kept(factors.noise, factors.noise.mean()),
        ),
        added=(doubts @ spreads.square()).where(counts.isnan(), torch.nan),
    )
    return extended, old, in_phase.maximum(beyond).where(counts.isnan(), 0)
