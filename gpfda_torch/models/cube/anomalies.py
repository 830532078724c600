"""A cube split into the mean of each date and standardised departures from it."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from gpfda_torch.models.cube.components import Components
from gpfda_torch.models.cube.factors import FactorModel, fit_factors
from gpfda_torch.models.cube.trend import smooth_trend

_MAX_CURVES = 6000  # for EM; all of them then refine the mean


@dataclass
class Anomalies:
    """values(s, t) = trend(t) + scale * curves(s, t). Sites and times are in typical steps."""

    points: NDArray[np.float64]  # (N, d)
    times: Tensor  # (T,)
    curves: Tensor  # (N, T), NaN in the gaps
    trend: Tensor  # (T,)
    trend_variance: Tensor  # (T,), in the units of the curves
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
    spread = (values - centre).square().nanmean().sqrt()
    values = (values - centre).div_(spread)
    seen = np.flatnonzero(observed.any(1).cpu().numpy())

    sample = values[rng.permutation(seen)[:_MAX_CURVES]]
    factors = fit_factors(sample, components.functions, components.functions[:, :0], iterations=12)
    estimates = factors.mean + factors.residuals(values).nanmean(0).nan_to_num()
    errors = factors.noise / observed.sum(0)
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
        scale=float(spread) * scale,
        components=components,
        factors=factors,
    )
