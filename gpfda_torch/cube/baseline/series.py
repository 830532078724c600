"""One series as a Gaussian process: a level, seasons, a slow drift and a white part.

The seasons are harmonics whose coefficients have the prior of a periodic Matérn 3/2 process. So
they follow the data where a phase was seen, and elsewhere return to the level, with a variance to
match. The drift is conditioned on nearby dates only, which keeps the cost linear in the dates.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from gpfda_torch.cube.baseline.seasons import cycles_of, student_factor

_HARMONICS = 12
_N_NEAREST = 20
_MOST_SCORED = 400  # dates whose likelihood weighs the candidates
_N_RANGES = 7  # of the drift, from one step to the length of the record
_WHITE_SHARES = (1e-4, 0.003, 0.02, 0.1, 0.3, 0.6, 0.85, 0.98)
_LOG_AMPLITUDES = -2, 6, 17  # of the seasons' variance over the rest: from, to and how many
_N_AVERAGED = 8
_N_ESTIMATED = 4  # the level, the range, the white share and the seasons' variance
_FLAT = 1e8  # the level's prior variance
_DATES_AT_ONCE = 4096


class Series(NamedTuple):
    """The posterior of a series without its white part."""

    mean: Tensor  # (T,)
    variance: Tensor  # (T,)
    white: Tensor  # the variance of that part


class _Drift(NamedTuple):
    """A Matérn 3/2 process and a white one, whose variances sum to one."""

    times: Tensor  # (n,), of the readings
    errors: Tensor  # (n,), their further variances
    length: float
    white: float

    def krige(self, columns: Tensor, at: Tensor, first: Tensor, end: Tensor) -> Tensor:
        """The smooth part of the `columns`, (n, C), and last its variance: (m, C + 1).

        Each of the m times `at` is conditioned on some readings from `first`, short of `end`.
        """
        index = first[:, None] + torch.arange(min(_N_NEAREST, len(columns)), device=at.device)
        real, near = index < end[:, None], self.times[index]
        system = self.smooth(near[:, :, None] - near[:, None]) * (real[..., None] & real[:, None])
        system.diagonal(dim1=1, dim2=2).add_(self.white + self.errors[index])
        cross = (self.smooth(near - at[:, None]) * real)[..., None]
        weights = torch.cholesky_solve(cross, torch.linalg.cholesky(system)).mT
        variance = (1 - self.white - weights @ cross).clamp(min=0)
        return torch.cat([weights @ columns[index], variance], dim=2)[:, 0]

    def whiten(self, columns: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
        """The standardised innovations of some `rows`, given earlier ones, and their variances."""
        parts = [
            self.krige(columns, self.times[some], (some - _N_NEAREST).clamp(min=0), some)
            for some in rows.split(_DATES_AT_ONCE)
        ]
        given = torch.cat(parts)
        variance = given[:, -1] + self.white + self.errors[rows]
        return (columns[rows] - given[:, :-1]) / variance.sqrt()[:, None], variance

    def smooth(self, lags: Tensor) -> Tensor:
        r = lags.abs() * (math.sqrt(3) / self.length)
        return (1 - self.white) * (1 + r) * (-r).exp()


class _Candidate(NamedTuple):
    deviance: float
    drift: _Drift
    prior: Tensor  # (F,): the variances of the level and the harmonics
    scale: Tensor  # the variance that is the unit of the others


def fit_series(
    times: Tensor,
    values: Tensor,
    errors: Tensor,
    periods: Sequence[float],
    span: float | None = None,
) -> Series:
    """The posterior given `values`, (T,), of about unit size, with known variances of `errors`.

    An error is infinite on a date without data. The hyperparameters lie on a grid, and the most
    likely ones are averaged, so that doubt about them enters the variance. The drift's range is at
    most the `span`, by default that of the `times`.
    """
    shapes, columns, best = _likeliest(times, values, errors, periods, span)
    weights = times.new_tensor([-candidate.deviance / 2 for candidate in best]).softmax(0)
    posteriors = (_posterior(candidate, columns, times, shapes) for candidate in best)
    means, variances, whites = map(torch.stack, zip(*posteriors, strict=True))
    means, white = means[..., 0], weights @ whites
    mean = weights @ means
    variance = weights @ (variances + (means - mean).square())
    # The variances are themselves estimates.
    widening = student_factor(max(len(columns) - _N_ESTIMATED, _N_ESTIMATED))
    return Series(mean, widening * variance, widening * white)


def simulated_errors(
    times: Tensor,
    values: Tensor,
    errors: Tensor,
    periods: Sequence[float],
    with_white: bool,
    simulate: Callable[[Callable[[Tensor, Tensor], Tensor]], Tensor],
) -> Tensor:
    """Joint draws, (T, R), of the error of `fit_series`, with unit variance on each date.

    `simulate` gives new draws, (T, R), from a covariance between two sets of dates' indices. The
    error is of the series `with_white` part, or without.
    """
    shapes, columns, (best, *_) = _likeliest(times, values, errors, periods, None)
    seen, drift, seasons = errors.isfinite(), best.drift, shapes[:, 1:] * best.prior[1:].sqrt()
    truth = simulate(
        lambda i, j: seasons[i] @ seasons[j].mT + drift.smooth(times[i, None] - times[j])
    )
    white = simulate(lambda i, j: (i[:, None] == j).to(times))
    readings = truth[seen] + (drift.white + drift.errors[:, None]).sqrt() * white[seen]
    found = _posterior(best, torch.cat([columns[:, :-1], readings], dim=1), times, shapes)
    share = drift.white * with_white
    variance = (found.variance / best.scale + share).clamp(min=1e-300)
    return (truth + share**0.5 * white - found.mean) / variance.sqrt()[:, None]


def _likeliest(
    times: Tensor, values: Tensor, errors: Tensor, periods: Sequence[float], span: float | None
) -> tuple[Tensor, Tensor, list[_Candidate]]:
    """The level and harmonics, the same and the values on the dates with data, and the models."""
    seen = errors.isfinite()
    shapes, spectrum = _harmonics(times, periods)
    columns = torch.cat([shapes, values[:, None]], dim=1)[seen]
    span = max(float(times[-1] - times[0]) if span is None else span, 2.0)
    lengths = [span ** (rank / (_N_RANGES - 1)) for rank in range(_N_RANGES)]
    candidates = [
        _weigh(_Drift(times[seen], errors[seen], *setting), columns, spectrum)
        for setting in itertools.product(lengths, _WHITE_SHARES)
    ]
    return shapes, columns, sorted(candidates, key=lambda own: own.deviance)[:_N_AVERAGED]


def _harmonics(times: Tensor, periods: Sequence[float]) -> tuple[Tensor, Tensor]:
    """A level and the harmonics, (T, F), and the harmonics' relative variances, (F - 1,)."""
    shapes, spectrum = [torch.ones_like(times)[:, None]], [times[:0]]
    orders = torch.arange(1, _HARMONICS + 1, dtype=times.dtype, device=times.device)
    for cycle in cycles_of(periods):
        phase = 2 * math.pi * times[:, None] * orders / cycle
        shapes += [phase.cos(), phase.sin()]
        spectrum += [(1 + orders.square()) ** -2] * 2
    return torch.cat(shapes, dim=1), torch.cat(spectrum)


def _weigh(drift: _Drift, columns: Tensor, spectrum: Tensor) -> _Candidate:
    """The `drift` with the most likely variances of itself and of the seasons."""
    rows = torch.arange(0, len(columns), -(-len(columns) // _MOST_SCORED), device=columns.device)
    amplitudes = torch.logspace(*_LOG_AMPLITUDES, dtype=columns.dtype, device=columns.device)
    priors = torch.nn.functional.pad(amplitudes[:, None] * spectrum, (1, 0), value=_FLAT)
    freedom, errors = max(len(rows) - 1, 1), drift.errors
    scale = columns[:, -1].var(correction=0).clamp(min=1e-12)
    # The errors are in the unit that is being estimated, so they need a second round.
    for _ in range(1 + bool(errors.any())):
        drift = drift._replace(errors=errors / scale)
        whitened, variance = drift.whiten(columns, rows)
        coefficients, root = _regress(whitened, priors)
        coefficients = coefficients[..., 0]
        misfit = (whitened[:, -1] - coefficients @ whitened[:, :-1].mT).square().sum(1)
        scales = ((misfit + (coefficients.square() / priors).sum(1)) / freedom).clamp(min=1e-12)
        volume = 2 * root.diagonal(dim1=1, dim2=2).log().sum(1) + priors.log().sum(1)
        deviance, best = (freedom * scales.log() + volume + variance.log().sum()).min(0)
        scale = scales[best]
    return _Candidate(float(deviance), drift, priors[best], scale)


def _regress(whitened: Tensor, priors: Tensor) -> tuple[Tensor, Tensor]:
    """The later columns' coefficients on the first F, and the factor of their precision."""
    gram, size = whitened.mT[: priors.size(-1)] @ whitened, priors.size(-1)
    precision = gram[:, :size] + (1 / priors + 1e-12 * gram.diagonal()).diag_embed()
    root = torch.linalg.cholesky(precision)
    return torch.cholesky_solve(gram[:, size:], root), root


def _posterior(candidate: _Candidate, columns: Tensor, times: Tensor, shapes: Tensor) -> Series:
    """Universal kriging at all the `times`, with a mean, (T, R), for each column of values."""
    _, drift, prior, scale = candidate
    size = len(columns)
    whitened, _ = drift.whiten(columns, torch.arange(size, device=times.device))
    coefficients, root = _regress(whitened, prior)
    first = torch.searchsorted(drift.times, times) - _N_NEAREST // 2
    first = first.clamp(0, max(size - _N_NEAREST, 0))
    batches = zip(times.split(_DATES_AT_ONCE), first.split(_DATES_AT_ONCE), strict=True)
    given = torch.cat([drift.krige(columns, at, some, some + _N_NEAREST) for at, some in batches])
    left = shapes - given[:, : len(prior)]
    doubt = torch.linalg.solve_triangular(root, left.mT, upper=False).square().sum(0)
    mean = given[:, len(prior) : -1] + left @ coefficients
    return Series(mean, scale * (given[:, -1] + doubt), scale * drift.white)
