"""Correcting a prediction by the errors that its weights make on the covariates.

If the variables shared one covariance, cokriging would be just that, with one coefficient for each
covariate. Here the coefficients may also change with the depth into the gap and with the level of
each variable. They are fitted to hidden readings, and used only if cross-validation shows a gain.
"""

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from gpfda_torch.cube.covariates.columns import Columns
from gpfda_torch.cube.predict.sweep import Predicted

_FOLDS, _RUNS_PER_FOLD = 5, 5
_RIDGES = (1e-3, 1e-2, 1e-1, 1.0)
_READINGS_PER_COEFFICIENT = 15
_LEAST_GAIN = 0.02  # of the mean square, beyond one standard error
_FARTHEST = 8.0  # a feature is clipped at this many times its size in the fit


class Evidence(NamedTuple):
    """What is known at n predicted cells."""

    errors: Tensor  # (n, R): of the columns, or zero where their covariate is not seen
    # (n, M): the log variance, the predicted value, the K cubes' values, and whether each is seen
    modulators: Tensor
    seen: Tensor  # (n, C)
    variance: Tensor  # (n,): of the prediction so far

    @classmethod
    def of(cls, batch: Predicted, columns: Columns, shown: Tensor | bool = True) -> "Evidence":
        """From predictions with those of the `columns`, all of them standardised.

        Only the covariates that are `shown`, (n, C), count as seen.
        """
        if batch.columns is None:
            raise ValueError("The batch was predicted without the covariates' columns.")
        cells = batch.sites, batch.dates
        seen, variance = columns.seen[cells] & shown, batch.variance.clamp(min=1e-30)
        errors = (columns.values[cells] - batch.columns) * seen[:, columns.owner]
        flags = seen[:, : columns.levels.size(2)].to(variance)
        levels = columns.levels[cells] * flags
        modulators = torch.column_stack([variance.log(), batch.mean, levels, flags])
        return cls(errors, modulators, seen, variance)


@dataclass(frozen=True)
class Cokriging:
    """correction = Σ_rm coefficients_rm errors_r u_m, with u_0 = 1 and the bounded modulators."""

    coefficients: NDArray[np.float64]  # (R, M + 1)
    limits: NDArray[np.float64]  # (R,): of the errors
    modulators: NDArray[np.float64]  # (2, M): their centres and scales
    gains: NDArray[np.float64]  # (C,): the share of the mean square that each removes, if seen
    # The new variance is the first share of the old, plus the second of the correction squared.
    variance_shares: tuple[float, float]
    gain: float  # the share of the mean square that all remove together

    def correct(self, evidence: Evidence) -> tuple[Tensor, Tensor]:
        """What to add to each mean, and its new variance."""
        coefficients, limits, modulators, gains = (
            evidence.errors.new_tensor(x)
            for x in (self.coefficients, self.limits, self.modulators, self.gains)
        )
        errors = evidence.errors.clamp(-limits, limits)
        change = ((errors @ coefficients) * _bounded(evidence.modulators, modulators)).sum(1)
        return change, _variance(evidence, gains, change, *self.variance_shares)


def fit_cokriging(
    evidence: Evidence, error: Tensor, group: Tensor, owner: Tensor
) -> Cokriging | None:
    """The best correction of hidden readings' `error`, (n,), or None if none clearly helps.

    Readings of one `group`, such as a date, share their errors, so they are never in two folds.
    """
    rank = group.unique(return_inverse=True)[1]
    n_groups, (count, n_columns) = int(rank.max()) + 1, evidence.errors.shape
    if n_groups < 2 or count < 2 * _READINGS_PER_COEFFICIENT:
        return None
    fold = rank // max(1, n_groups // (_FOLDS * _RUNS_PER_FOLD)) % _FOLDS
    modulators = torch.stack(
        [evidence.modulators.mean(0), evidence.modulators.std(0).clamp(min=1e-9)]
    )
    # A compromise between the likelihood's weights and those of the RMSE, which rough places rule.
    bounded, weights = _bounded(evidence.modulators, modulators), evidence.variance**-0.25
    features = (evidence.errors[:, :, None] * bounded[:, None]).flatten(1) * weights[:, None]
    sizes = features.square().mean(0).sqrt().clamp(min=1e-12)
    fit = _CrossValidation(features / sizes, error * weights, fold)

    column, modulator = (
        torch.cartesian_prod(*map(torch.arange, (n_columns, bounded.size(1)))).to(owner.device).T
    )
    is_first = torch.diff(owner, prepend=owner[:1] - 1) > 0
    # From the simplest: one coefficient for each covariate, one for each column, and then all.
    # In each, a covariate's weight may depend on which of the others are seen.
    is_flag = modulator > 2 + (evidence.modulators.size(1) - 2) // 2
    plain = (modulator == 0) | is_flag
    subsets = [plain & is_first[column], plain, plain | (modulator <= 2), modulator >= 0]
    subsets = [subset & (sizes > 1e-12) for subset in subsets]
    subsets = [
        s for s in subsets if s is subsets[0] or s.sum() * _READINGS_PER_COEFFICIENT <= count
    ]
    subset, ridge = min(product(subsets, _RIDGES), key=lambda choice: fit.loss(*choice))
    left = fit.residuals(subset, ridge)
    gain = _gain(fit.target, left, rank)
    if gain is None:
        return None

    alone = [
        1 - fit.loss(subset & (owner[column] == c), ridge) for c in range(evidence.seen.size(1))
    ]
    shares = evidence.seen.to(error).mean(0).clamp(min=1e-3)
    gains = (error.new_tensor(alone) / shares).clamp(1e-6, 0.999)
    change = (fit.target - left) / weights
    coefficients = (fit.coefficients(subset, ridge) / sizes).view(n_columns, -1)
    limits = _FARTHEST * evidence.errors.square().mean(0).sqrt().maximum(
        evidence.errors.abs().amax(0) / 4
    )
    return Cokriging(
        coefficients=coefficients.cpu().numpy(),
        limits=limits.cpu().numpy(),
        modulators=modulators.cpu().numpy(),
        gains=gains.cpu().numpy(),
        variance_shares=_calibrate(evidence, gains, error, change),
        gain=gain,
    )


class _CrossValidation:
    """Ridge regressions of a `target`, (n,), on subsets of the `features`, (n, F)."""

    def __init__(self, features: Tensor, target: Tensor, fold: Tensor) -> None:
        self.features, self.target, self.fold = features, target, fold
        parts = [(features[fold == k], target[fold == k]) for k in range(_FOLDS)]
        self._grams = torch.stack([x.mT @ x for x, _ in parts])
        self._rights = torch.stack([x.mT @ y for x, y in parts])

    def coefficients(self, subset: Tensor, ridge: float) -> Tensor:
        """From all the readings, (F,)."""
        return self._solve(
            self._grams.sum(0, keepdim=True), self._rights.sum(0, keepdim=True), subset, ridge
        )[0]

    def residuals(self, subset: Tensor, ridge: float) -> Tensor:
        """Of each reading, from the other folds."""
        others = self._grams.sum(0) - self._grams, self._rights.sum(0) - self._rights
        fitted = self.features @ self._solve(*others, subset, ridge).mT
        return self.target - fitted.gather(1, self.fold[:, None])[:, 0]

    def loss(self, subset: Tensor, ridge: float) -> float:
        """Their sum of squares, over that of the target."""
        return float(self.residuals(subset, ridge).square().sum() / self.target.square().sum())

    def _solve(self, grams: Tensor, rights: Tensor, subset: Tensor, ridge: float) -> Tensor:
        index = subset.nonzero()[:, 0]
        systems = grams[:, index[:, None], index]
        systems.diagonal(dim1=1, dim2=2).add_(ridge * len(self.target))
        return torch.zeros_like(rights).index_copy_(
            1, index, torch.linalg.solve(systems, rights[:, index])
        )


def _gain(before: Tensor, after: Tensor, group: Tensor) -> float | None:
    """The share of the sum of squares that is removed, if that is more than luck would give."""
    changes = before.new_zeros(int(group.max()) + 1).index_add_(
        0, group, before.square() - after.square()
    )
    changes /= before.square().sum()
    gain, standard_error = float(changes.sum()), float(changes.std()) * len(changes) ** 0.5
    return gain if gain > _LEAST_GAIN + standard_error else None


def _calibrate(
    evidence: Evidence, gains: Tensor, error: Tensor, change: Tensor
) -> tuple[float, float]:
    """The likeliest `variance_shares`, scaled so that the intervals cover as they did before."""

    def variance(shares: tuple[float, float]) -> Tensor:
        return _variance(evidence, gains, change, *shares)

    def deviance(shares: tuple[float, float]) -> float:
        return float(
            ((error - change).square() / (level * variance(shares)) + variance(shares).log()).sum()
        )

    level = (error.square() / evidence.variance).mean()
    old, new = min(
        product(np.geomspace(0.01, 1, 15).tolist(), (0.0, 0.01, 0.03, 0.1, 0.3)), key=deviance
    )
    before = (error.square() / evidence.variance).quantile(0.95)
    factor = float(
        ((error - change).square() / variance((old, new))).quantile(0.95) / before.clamp(min=1e-30)
    )
    return min(old * factor, 1.0), new * factor


def _variance(evidence: Evidence, gains: Tensor, change: Tensor, old: float, new: float) -> Tensor:
    """Where only some covariates are seen, the variance falls as far as the best of them allows."""
    share = (evidence.seen * gains).amax(1) / gains.max()
    return (1 - share * (1 - old)) * evidence.variance + new * change.square()


def _bounded(modulators: Tensor, standards: Tensor) -> Tensor:
    """One, and the standardised `modulators`, kept within ±2 so that nothing is extrapolated."""
    return torch.nn.functional.pad(
        2 * ((modulators - standards[0]) / standards[1] / 2).tanh(), (1, 0), value=1
    )
