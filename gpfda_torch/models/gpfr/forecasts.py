"""Checking the bands of forecasts on curves that the fit has not seen.

They fall short by the error of the estimated covariance, and where curves end for a reason, as a
patient's record does.
"""

import torch
from torch import Tensor

from gpfda_torch.inference.likelihood.model import GPModel
from gpfda_torch.inference.methods.exact import Exact
from gpfda_torch.models.gpfr.gls import krige

_FORECAST = 0.2  # the share of a curve's points, rounded up, that is forecast from the rest


def is_forecast(t: Tensor, seen: Tensor) -> Tensor:
    """Which of the times, (C, m), come after all that was `seen` of a curve, if anything was."""
    last = t.where(seen, -torch.inf).amax(1, keepdim=True)
    return (t > last) & seen.any(1, keepdim=True)


def forecast_errors(model: GPModel, t: Tensor, x: Tensor, residuals: Tensor) -> Tensor:
    """The mean squared z-score in a forecast of its end, for each curve that has one.

    `t` and `residuals` are (C, n), the latter with NaN where not observed, and `x` is (C, n, d).
    """
    used = ~residuals.isnan()
    rank = t.where(used, torch.inf).argsort(dim=1, stable=True).argsort(dim=1)
    seen = rank < ((1 - _FORECAST) * used.sum(1, keepdim=True).to(t) + 1e-9).floor()
    x = x.where(used[..., None], x[used][0])
    mean, variance = krige(model, Exact(), x, residuals[..., None], seen, 0)
    squares = (residuals - mean[..., 0]).square() / (variance + model.noise_at(x))
    wanted = used & is_forecast(t, seen)
    return (squares.where(wanted, 0).sum(1) / wanted.sum(1))[wanted.any(1)]


def inflation(errors: Tensor) -> float:
    """The mean of `forecast_errors`, less the part of its excess over one that may be chance."""
    if len(errors) < 2:
        return 1.0
    excess, chance = torch.stack([errors.mean() - 1, errors.var() / len(errors)]).tolist()
    return 1 + max(excess - chance / excess, 0) if excess > 0 else 1.0
