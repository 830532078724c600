"""The mean of each date, also where a date has few observations or none."""

from collections.abc import Sequence

import torch
from torch import Tensor

from gpfda_torch.cube.baseline.series import fit_series
from gpfda_torch.cube.core.matern import matern
from gpfda_torch.inference.likelihood.gaussian import condition

_N_NEAREST = 24
_LENGTHSCALES = (1.0, 3.0, 10.0, 30.0)  # in typical steps between dates
_WHITE_SHARES = (0.003, 0.03, 0.1, 0.3, 0.6, 1.0)


def smooth_trend(
    times: Tensor, estimates: Tensor, errors: Tensor, shapes: Tensor, least_variance: Tensor
) -> tuple[Tensor, Tensor]:
    """The mean and variance, (T,), of a series given `estimates` whose variances are `errors`.

    An error is infinite on a date without data. The series is a regression on `shapes`, (T, F),
    plus a Matérn process and a white one, whose range and shares are those that best predict each
    date from the nearest others.
    """
    seen = errors.isfinite().nonzero()[:, 0]
    weights = torch.where(errors.isfinite(), 1 / (1 + errors / least_variance), 0)
    gram = shapes.mT @ (weights[:, None] * shapes)
    gram.diagonal()[1:] += 0.1
    regression = shapes @ torch.linalg.solve(gram, shapes.mT @ (weights * estimates))
    rest = estimates - regression
    variance = rest[seen].square().sum() / max(1, len(seen) - shapes.size(1))
    variance = variance.clamp(min=least_variance)

    dates = torch.arange(len(times), device=times.device)
    count = min(_N_NEAREST, len(seen))
    first = (torch.searchsorted(seen, dates) - count // 2).clamp(0, len(seen) - count)
    others = seen[first[:, None] + dates[:count]]
    lags = torch.cat([times[others], times[:, None]], dim=1)[..., None]

    roots = 1 / times.new_tensor(_LENGTHSCALES)[:, None, None]
    candidates = []
    for smooth in variance * matern(lags, lags, roots, times.dtype):
        for white in _WHITE_SHARES:
            noise = torch.diag_embed(white * variance + errors[others])
            covariance, cross = (1 - white) * smooth[:, :-1, :-1], (1 - white) * smooth[:, :-1, -1:]
            given = condition(covariance + noise, cross, rest[others], others != dates[:, None])
            candidates.append(torch.stack([given.mean[:, 0], variance - given.explained[:, 0]]))
    means, variances = torch.stack(candidates, dim=1)
    total = (variances + errors)[:, seen]
    best = ((rest - means)[:, seen].square() / total + total.log()).sum(1).argmin()

    gain = variances[best] / (variances[best] + errors)
    return regression + torch.lerp(means[best], rest, gain), (1 - gain) * variances[best]


def bridging_trend(
    times: Tensor,
    estimates: Tensor,
    errors: Tensor,
    periods: Sequence[float],
    span: float | None = None,
) -> tuple[Tensor, Tensor]:
    """As `smooth_trend`, for a series with long gaps, of which nearby dates say little."""
    mean, variance, white = fit_series(times, estimates, errors, periods, span)
    gain = white / (white + errors)
    return torch.lerp(mean, estimates, gain), (1 - gain) * (white + (1 - gain) * variance)
