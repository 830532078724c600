"""A reading as good or bad, and what it then says about the true value.

Given a prediction from the trusted readings, a good reading's error is Student's t. A bad one has
a bias and a further noise, which are the same for all of its kind.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

_DEGREES = 4  # of freedom of a good reading's error
_LOG_T = math.lgamma((_DEGREES + 1) / 2) - math.lgamma(_DEGREES / 2)
_LOG_T -= math.log(_DEGREES * math.pi) / 2
_USELESS = 0.9  # a reading that leaves this share of the prediction's variance gets no weight


class Bias(NamedTuple):
    """The mean and the std of what is added to a bad reading."""

    mean: float
    std: float


class Equivalent(NamedTuple):
    """The Gaussian readings that would say as much, as in expectation propagation."""

    error: Tensor  # from the prediction, or NaN for a reading that gets no weight
    excess: Tensor  # of noise variance


def log_odds_bad(error: Tensor, scale: Tensor, mean: Tensor | float, std: Tensor | float) -> Tensor:
    """The log likelihood ratio of a bad reading to a good one, whose error has this `scale`."""
    variance = scale.square() + std**2
    # An error far beyond the usual bias is no likelier to be good, though its tail is heavier.
    limit = (2 * variance.sqrt()).add_(mean.abs() if isinstance(mean, Tensor) else abs(mean))
    error = error.clamp(-limit, limit)
    bad = -((error - mean).square() / variance + (2 * math.pi * variance).log()) / 2
    good = _LOG_T - (_DEGREES + 1) / 2 * torch.log1p((error / scale).square() / _DEGREES)
    return bad - good + scale.log()


def of_mixture(
    error: Tensor, variance: Tensor, doubt: Tensor, mean: Tensor, std: Tensor
) -> Equivalent:
    """For readings that are bad with the probability `doubt`.

    `variance` is that of a good reading's `error`, and `mean` and `std` are of a bad one's bias.
    """
    gain = variance / (variance + std.square())
    if_bad = gain * (error - mean)
    spread = doubt * ((1 - gain) * variance + (1 - doubt) * (error - if_bad).square())
    matched = _matching(torch.lerp(error, if_bad, doubt), spread, variance)
    # Far from the usual bias, a bad reading is of some other kind.
    is_odd = (doubt > 0.5) & ((error - mean).square() > 9 * (variance + std.square()))
    return matched._replace(error=matched.error.masked_fill(is_odd, torch.nan))


def of_censored(error: Tensor, variance: Tensor, side: Tensor) -> Equivalent:
    """For readings known only to be at or beyond `error`: below if `side` is -1, or above if 1."""
    std = variance.sqrt()
    edge = side * error / std
    hazard = math.sqrt(2 / math.pi) / torch.special.erfcx(edge / math.sqrt(2))
    spread = (1 - hazard * (hazard - edge)).clamp(0, 1)
    return _matching(side * std * hazard, spread * variance, variance)


def _matching(mean: Tensor, spread: Tensor, variance: Tensor) -> Equivalent:
    """The reading that turns N(0, `variance`) into N(`mean`, `spread`)."""
    left = (spread / variance).clamp(max=_USELESS)
    error = (mean / (1 - left)).masked_fill(left >= _USELESS, torch.nan)
    return Equivalent(error, variance * left / (1 - left))
