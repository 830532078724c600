"""Detail of the mean that is too fine for splines, where many curves share their times.

Daily temperatures averaged over the same years have it: every station saw the same cold spell.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from gpfda_torch.fields.tabulated import Tabulated

_LEAST_DEVIATIONS = 4.0  # by which an F statistic must exceed one, in its standard deviations


@dataclass(frozen=True, eq=False)
class MeanDetail:
    """A random effect of each of J distinct times, which is the same in all curves."""

    times: Tensor  # (J,), increasing
    effects: Tensor  # (J,): their conditional means
    errors: Tensor  # (J,): their conditional variances
    variance: Tensor  # (): that of an effect

    @classmethod
    def of(cls, t: Tensor, residuals: Tensor, freedom: float) -> "MeanDetail | None":
        """A one-way analysis of variance of `residuals`, (n,), by `t`. None if it finds nothing.

        The fitted curves have spent `freedom` degrees of freedom within the times.
        """
        times, index, counts = t.unique(return_inverse=True, return_counts=True)
        size, spare, counts = len(times), len(t) - len(times) - freedom, counts.to(t)
        if spare < size:
            return None
        means = torch.zeros_like(times).index_add_(0, index, residuals) / counts
        within = (residuals - means[index]).square().sum() / spare
        between = counts @ means.square() / size
        if not between > within * (1 + _LEAST_DEVIATIONS * math.sqrt(2 / size + 2 / spare)):
            return None
        variance = (between - within) / counts.mean()
        share = variance / (variance + within / counts)
        return cls(times, share * means, (1 - share) * variance, variance)

    def at(self, t: Tensor) -> tuple[Tensor, Tensor]:
        """The effects joined by straight lines, and the variances of their errors, both (m,)."""
        steps = torch.arange(len(self.times), device=t.device).to(t)
        table = torch.stack([self.effects, self.errors, steps], dim=1)
        effects, errors, steps = Tabulated(self.times, table)(t).unbind(-1)
        share = steps % 1  # halfway between two times, neither says much
        return effects, errors + 4 * share * (1 - share) * self.variance
