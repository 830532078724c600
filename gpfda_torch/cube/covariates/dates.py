"""What covariates say of the mean of a date that has no readings."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from gpfda_torch.cube.baseline.anomalies import Baseline
from gpfda_torch.cube.screen.surroundings import Neighbourhood

_NEAR_DATES = 4
_DATES_PER_COEFFICIENT = 4
_LEAST_GAIN = 0.15  # of the mean square, left out one date at a time
_LEAST_VARIANCE = 0.1  # the share of an empty date's variance that is always kept


def with_series(
    baseline: Baseline, means: Tensor, series: Tensor, seen: Tensor
) -> tuple[Baseline, list[float]]:
    """The baseline with better means on its empty dates, and the share of their variance that
    each series removes.

    On the dates with readings, how their `means`, (T,), depart from those of the nearby ones is
    regressed on the same departures of the `series`, (T, F), which count where they are `seen`.
    """
    busy, times = baseline.counts > 0, baseline.times
    no_gains = [0.0] * series.size(1)
    if busy.all() or busy.sum() < _DATES_PER_COEFFICIENT * (series.size(1) + 1):
        return baseline, no_gains
    near = Neighbourhood(times[busy, None].cpu().numpy(), _NEAR_DATES, times.device)
    table = torch.column_stack([means, series])[busy]
    departures = table - (table[near.index] * near.weights[..., None]).sum(1)
    target, features = departures[:, 0], departures[:, 1:] * seen[busy]
    gram = features.mT @ features
    inverse = torch.linalg.inv(gram + (gram.diagonal() / len(target) + 1e-12).diag())
    coefficients, leverage = (
        inverse @ features.mT @ target,
        ((features @ inverse) * features).sum(1),
    )
    left_out = (target - features @ coefficients) / (1 - leverage)
    gain = 1 - float(left_out.square().sum() / target.square().sum().clamp(min=1e-300))
    if not gain > _LEAST_GAIN:
        return baseline, no_gains

    # On an empty date the mean is the covariates' part, plus the rest as the dates around have it.
    explained = series @ coefficients
    rest, before = (_linear(times, busy, x) for x in (means - explained, means))
    known = ~busy & (seen & (coefficients != 0)).any(1)
    # The baseline may know more than a straight line does, such as the season, and keeps that.
    trend = torch.where(
        known, rest + explained + (1 - gain) * (baseline.trend - before), baseline.trend
    )
    # A series that hardly varies can have a large coefficient and still explain nothing.
    parts = coefficients.square() * gram.diagonal()
    gains = gain * parts / parts.sum()
    kept = (1 - seen.to(means) @ gains).clamp(min=_LEAST_VARIANCE).where(known, 1)
    variance = baseline.trend_variance * kept
    return replace(baseline, trend=trend, trend_variance=variance), gains.tolist()


def _linear(times: Tensor, busy: Tensor, values: Tensor) -> Tensor:
    """The `values` of the `busy` dates, joined by straight lines."""
    at, grid, known = (x.cpu().numpy() for x in (times, times[busy], values[busy]))
    return values.new_tensor(np.interp(at, grid, known))
