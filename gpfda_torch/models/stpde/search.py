"""Choosing the penalties in space and time by generalised cross-validation."""

import math
import warnings
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from linear_operator.utils.warnings import NumericalWarning
from scipy.optimize import minimize_scalar
from torch import Tensor

from gpfda_torch.basis.smoothing import INFLATION, gcv_score
from gpfda_torch.models.stpde.system import DiagonalBases, Rotation
from gpfda_torch.operators.linalg.conjugate_gradients import conjugate_gradients
from gpfda_torch.support.progress import progress_bar


class CellMeans(NamedTuple):
    """All that the fit needs of the replicates, at each site and distinct time."""

    counts: Tensor  # (n, m)
    means: Tensor  # (n, m), zero where nothing is observed
    scatter: Tensor  # (): the sum of squares about those means

    def squares(self, fitted: Tensor) -> Tensor:
        """The residual sum of squares of all replicates about `fitted`, (n, m)."""
        return self.scatter + (self.counts * (self.means - fitted).square()).sum()

    def log_gcv(self, fitted: Tensor, freedom: Tensor) -> float:
        """Plain GCV, but with degrees of freedom inflated as the fit nears interpolation.

        Inflating them throughout would oversmooth, by a bias that the bands do not allow for.
        """
        spent, total = freedom / self.counts.sum(), self.squares(torch.zeros_like(fitted))
        return gcv_score(self.squares(fitted), total, spent * (1 + (INFLATION - 1) * spent)).item()

    @property
    def are_balanced(self) -> bool:
        """Whether each site has as many values at one time as at another."""
        return bool((self.counts == self.counts[:, :1]).all())


def choose_penalties(
    design: DiagonalBases, cells: CellMeans, progress: bool | None
) -> tuple[float, float]:
    """The (λ_S, λ_T) with the least GCV score.

    Unless the cells are balanced, the score takes its degrees of freedom from the design in which
    each site's values are spread evenly over time.
    """
    count = cells.counts.sum().item()

    @cache
    def profile(space_penalty: float) -> tuple[float, float]:
        bar.update()
        rotation = Rotation.of(design, cells.counts.mean(1), space_penalty)
        return _minimise(_score_in_time(design, cells, rotation), design.time_roughness, count)

    with progress_bar(0, "Choosing penalties", progress) as bar:
        space_penalty, _ = _minimise(lambda at: profile(at)[1], design.space_roughness, count)
        return space_penalty, profile(space_penalty)[0]


def _score_in_time(
    design: DiagonalBases, cells: CellMeans, rotation: Rotation
) -> Callable[[float], float]:
    space, time = rotation.space, design.time
    moments = space.mT @ ((cells.counts * cells.means) @ time)
    information = len(time) * rotation.weights @ space.square()
    excess, is_balanced = cells.counts - rotation.weights[:, None], cells.are_balanced

    def solve(diagonal: Tensor) -> Tensor:
        def product(column: Tensor) -> Tensor:
            c = column.view_as(diagonal)
            return (diagonal * c + space.mT @ ((excess * (space @ c @ time.mT)) @ time)).view(-1, 1)

        # Only penalties that all but interpolate converge slowly, and stopping raises their score.
        with warnings.catch_warnings(action="ignore", category=NumericalWarning):
            solution = conjugate_gradients(
                product, moments.view(-1, 1), lambda r: r / diagonal.view(-1, 1), 1e-5, 40
            )
        return solution.values.view_as(diagonal)

    def score(time_penalty: float) -> float:
        diagonal = rotation.diagonal(design, time_penalty)
        coefficients = moments / diagonal if is_balanced else solve(diagonal)
        freedom = (information[:, None] / diagonal).sum()
        return cells.log_gcv(space @ coefficients @ time.mT, freedom)

    return score


def _minimise(
    score: Callable[[float], float], roughness: Tensor, count: float
) -> tuple[float, float]:
    """The best penalty and its score, between one that shrinks no mode and one that shrinks all."""
    rough = roughness[roughness > 0]
    if not len(rough):
        return 0.0, score(0.0)
    low, high = 1e-4 * count / rough.max().item(), 1e3 * count / rough.min().item()
    logs = np.linspace(math.log(low), math.log(high), 8)
    scores = [score(math.exp(log)) for log in logs]
    best = int(np.argmin(scores))
    bounds = logs[max(best - 1, 0)], logs[min(best + 1, len(logs) - 1)]
    refined = minimize_scalar(
        lambda log: score(math.exp(log)), bounds=bounds, method="bounded", options={"xatol": 0.3}
    )
    value, log = min((refined.fun, refined.x), (scores[best], logs[best]))
    return math.exp(log), value
