"""The mean of each date, also where a date has few observations or none."""

import itertools
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from gpfda_torch.cube.baseline.series import fit_series
from gpfda_torch.cube.core.matern import matern
from gpfda_torch.inference.likelihood.gaussian import condition

_N_NEAREST = 24
_MOST_SCORED = 400  # dates on which the range and the shares are chosen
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

    def predict(rows: Tensor, length: float, whites: Sequence[float]) -> Iterator[Tensor]:
        """For each white share, the mean and variance, (2, n), of some dates given the others."""
        near, root = others[rows], times.new_full((1, 1, 1), 1 / length)
        smooth = variance * matern(lags[rows], lags[rows], root, times.dtype)[0]
        for white in whites:
            noise = torch.diag_embed(white * variance + errors[near])
            covariance, cross = (1 - white) * smooth[:, :-1, :-1], (1 - white) * smooth[:, :-1, -1:]
            given = condition(covariance + noise, cross, rest[near], near != rows[:, None])
            yield torch.stack([given.mean[:, 0], variance - given.explained[:, 0]])

    scored = seen[:: -(-len(seen) // _MOST_SCORED)]
    candidates = [own for length in _LENGTHSCALES for own in predict(scored, length, _WHITE_SHARES)]
    means, variances = torch.stack(candidates, dim=1)
    total = variances + errors[scored]
    best = int(((rest[scored] - means).square() / total + total.log()).sum(1).argmin())
    length, white = list(itertools.product(_LENGTHSCALES, _WHITE_SHARES))[best]
    mean, doubt = next(predict(dates, length, [white]))

    gain = doubt / (doubt + errors)
    return regression + torch.lerp(mean, rest, gain), (1 - gain) * doubt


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
