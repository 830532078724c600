"""Checking the bands of forecasts on curves that the fit has not seen.

They fall short by the error of the estimated covariance, and where curves end for a reason, as a
patient's record does.
"""

import torch
from torch import Tensor

from gpfda_torch.inference.likelihood.model import GPModel
from gpfda_torch.inference.methods.exact import Exact
from gpfda_torch.models.gpfr.gls import krige

_PARTS = 10  # the last of these parts of a curve, or its last point, is forecast from the rest
_LEAST_EVIDENCE = 1.5  # standard errors: a band that is too narrow costs more than a wide one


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
    counts = used.sum(1, keepdim=True)
    seen = rank < counts - (counts // _PARTS).clamp_min(1)
    x = x.where(used[..., None], x[used][0])
    mean, variance = krige(model, Exact(), x, residuals[..., None], seen, 0)
    squares = (residuals - mean[..., 0]).square() / (variance + model.noise_at(x))
    wanted = used & is_forecast(t, seen)
    return (squares.where(wanted, 0).sum(1) / wanted.sum(1))[wanted.any(1)]


def inflation(errors: Tensor) -> float:
    """The mean of `forecast_errors`, or one if it may exceed that by chance."""
    if len(errors) < 2:
        return 1.0
    mean, error = torch.stack([errors.mean(), errors.std() / len(errors) ** 0.5]).tolist()
    return mean if mean > 1 + _LEAST_EVIDENCE * error else 1.0
