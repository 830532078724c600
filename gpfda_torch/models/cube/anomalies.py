"""A cube split into the mean of each date and standardised departures from it."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from gpfda_torch.models.cube.components import Components
from gpfda_torch.models.cube.factors import FactorModel, fit_factors, root_mean_square
from gpfda_torch.models.cube.trend import smooth_trend

_MAX_CURVES = 6000  # for EM; all of them then refine the mean
_N_CLEAR_DATES = 32


@dataclass
class Anomalies:
    """values(s, t) = trend(t) + scale * curves(s, t). Sites and times are in typical steps."""

    points: NDArray[np.float64]  # (N, d)
    times: Tensor  # (T,)
    curves: Tensor  # (N, T), NaN in the gaps
    trend: Tensor  # (T,)
    trend_variance: Tensor  # (T,), in the units of the curves
    unseen_variance: Tensor  # (T,), likewise: what so few data could not have shown
    scale: float
    components: Components
    factors: FactorModel  # of the curves


def find_anomalies(
    points: NDArray[np.float64],
    times: Tensor,
    values: Tensor,
    components: Components,
    rng: np.random.Generator,
) -> Anomalies:
    """Split `values`, (N, T), which must vary.

    A date's mean is estimated together with the sites' scores, since a plain average would read
    as cold any date on which clouds hid the warm sites.
    """
    observed = values.isfinite()
    centre = values.nanmean()
    values = values - centre
    spread = root_mean_square(values)
    values /= spread
    seen = np.flatnonzero(observed.any(1).cpu().numpy())

    sample = values[rng.permutation(seen)[:_MAX_CURVES]]
    factors = fit_factors(sample, components.functions, components.functions[:, :0], iterations=12)
    residuals = factors.residuals(values)
    estimates = factors.mean + residuals.nanmean(0).nan_to_num()
    errors = factors.noise / observed.sum(0) + _sampling_error(residuals)
    del residuals
    least_variance = factors.noise.mean() / 10
    trend, trend_variance = smooth_trend(times, estimates, errors, components.known, least_variance)

    curves = values.sub_(trend)
    scale = max(float(curves.square().nanmean().sqrt()), 1e-4)
    factors = replace(
        factors,
        mean=torch.zeros_like(trend),
        loadings=factors.loadings / scale,
        noise=factors.noise / scale**2,
    )
    return Anomalies(
        points=points,
        times=times,
        curves=curves.div_(scale),
        trend=centre + spread * trend,
        trend_variance=trend_variance / scale**2,
        unseen_variance=_unseen_share(observed).to(trend) / scale**2,
        scale=float(spread) * scale,
        components=components,
        factors=factors,
    )


def _unseen_share(observed: Tensor) -> Tensor:
    """The share of the data's variance, (T,), that stands in for variation they cannot reveal.

    One value a date says nothing of how sites differ, and one date nothing of how dates do. A fit
    would then find no variance at all. The share starts at one, and a few data wear it away.
    """
    busy = observed.any(0)
    contrasts = (observed.sum() - busy.sum()).double()
    between_sites = (1 + contrasts / 3) ** -3 * (len(observed) > 1)
    return between_sites + ~busy * busy.sum().double() ** -3


def _sampling_error(residuals: Tensor) -> Tensor:
    """The variance, (T,), that each date's clouds add to the mean of its `residuals`, (N, T).

    Weather is correlated, so this far exceeds what the count of pixels suggests. It is measured
    by laying the date's clouds over the clearest other dates.
    """
    observed = residuals.isfinite().to(residuals.dtype)
    clear = observed.sum(0).argsort(descending=True, stable=True)[:_N_CLEAR_DATES]
    centred = (residuals[:, clear] - residuals[:, clear].nanmean(0)).nan_to_num()
    overlap = observed.mT @ observed[:, clear]
    overlap[clear, torch.arange(len(clear), device=clear.device)] = 0
    shifts = observed.mT @ centred / overlap.clamp(min=1)
    return (overlap * shifts.square()).sum(1) / overlap.sum(1).clamp(min=1)
