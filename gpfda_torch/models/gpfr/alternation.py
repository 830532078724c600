"""Fitting a functional linear mean and the covariance of its residuals in turn (EM)."""

from typing import NamedTuple

import torch
from torch import Tensor

from gpfda_torch.basis.smoothing import NormalEquations, Smooth
from gpfda_torch.inference.likelihood.method import GPModel, Method, Replicates
from gpfda_torch.models.gpfr.gls import ReplicateLayout, refit, whitened_equations
from gpfda_torch.models.gpfr.terms import Terms

_MOST_ROUNDS = 30
_LEAST_GAIN = 0.01  # a gain in the log likelihood that is not worth another round


class MeanFit(NamedTuple):
    """The fitted mean, and any reason why the rounds did not converge."""

    mean: Smooth
    problem: str | None


class Regression(NamedTuple):
    """N observations `y`, (N,), and the `design` of the `terms` at them, (N, P)."""

    terms: Terms
    layout: ReplicateLayout
    design: Tensor
    y: Tensor

    def ordinary_residuals(self) -> list[Replicates]:
        """The residuals of penalised least squares that takes the observations as independent."""
        mean, _ = self._smooth(NormalEquations.of(self.design, self.y), None, None)
        return self.residuals(mean)

    def fit(
        self,
        model: GPModel,
        method: Method,
        weights: Tensor | None,
        joint: bool,
        seed: int,
        progress: bool | None,
    ) -> MeanFit:
        """Fit the mean under a trained `model`, and if `joint`, each under the other in turn.

        `weights` are those of the penalties, or None to choose them by GCV.
        """
        _, layout, design, y = self
        point, problem, settled = None, None, not joint
        for turn in range(_MOST_ROUNDS + 1):
            equations = whitened_equations(model, method, layout, design, y, seed)
            mean, point = self._smooth(equations, weights, point)
            if settled or turn == _MOST_ROUNDS:
                break
            residuals, spread = y - design @ mean.coefficients, design @ mean.root
            gain, problem = refit(model, method, layout, residuals, spread, seed, progress)
            settled = gain < _LEAST_GAIN
        if not settled:
            problem = f"mean and covariance still moved after {_MOST_ROUNDS} rounds"
        return MeanFit(mean, problem)

    def columns(self, mean: Smooth) -> Tensor:
        """The residuals from `mean`, and then its spread, a root of its covariance: (N, 1 + P)."""
        fitted = self.design @ mean.coefficients
        return torch.column_stack([self.y - fitted, self.design @ mean.root])

    def residuals(self, mean: Smooth) -> list[Replicates]:
        """The residuals from `mean`, as curves."""
        return self.layout.groups((self.y - self.design @ mean.coefficients)[:, None])

    def _smooth(
        self, equations: NormalEquations, weights: Tensor | None, start: Tensor | None
    ) -> tuple[Smooth, Tensor | None]:
        terms = self.terms
        try:
            if weights is None:
                return terms.fit_by_gcv(equations, start)
            return terms.fit_with(equations, weights), None
        except torch.linalg.LinAlgError:
            raise ValueError(
                f"The {equations.count} observations do not determine the terms {terms.names} in "
                f"{terms.basis!r}. Use fewer terms, a smaller basis or a larger penalty."
            ) from None
