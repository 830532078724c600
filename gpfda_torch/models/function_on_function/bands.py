"""How wide a band must be to hold a whole Gaussian curve."""

import math

import torch
from torch import Tensor

_BISECTIONS = 40
_WIDEST = 12.0


def critical_values(variance: Tensor, step_variance: Tensor, level: float) -> Tensor:
    r"""The c, (m,), for which each curve stays within c standard deviations, with this probability.

    A curve that leaves the band either starts outside, or steps out from one time to the next.
    If the values at those times have the correlation cos θ, that step's chance is at most
    θ exp(-c² / 2) / π, and at most the chance 2 Φ(-c) of being outside at all. The sum is Hunter's
    bound. It errs on the wide side, but unlike Bonferroni's it levels off on finer grids.

    Args:
        variance: At T times in order, (m, T).
        step_variance: Of the change from each time to the next, (m, T - 1).
        level: The probability.

    >>> critical_values(torch.ones(1, 50), torch.zeros(1, 49), 0.95)  # a curve that moves as one
    tensor([1.9600])
    """
    std = variance.sqrt()
    chord = (step_variance - std.diff().square()) / (4 * std[:, 1:] * std[:, :-1])
    angles = 2 * chord.nan_to_num(1).clamp(0, 1).sqrt().asin()
    low, width = variance.new_zeros(len(variance), 1), _WIDEST
    for _ in range(_BISECTIONS):
        width /= 2
        c = low + width
        outside = torch.erfc(c / math.sqrt(2))
        exits = (angles / math.pi * (-c.square() / 2).exp()).minimum(outside)
        low = c.where(outside + exits.sum(-1, keepdim=True) > 1 - level, low)
    return low[:, 0] + width
