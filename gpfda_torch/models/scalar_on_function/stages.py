"""Least squares on the first 1, 2, ..., J functions of a basis, all from one factorisation."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from gpfda_torch.inference.likelihood.eigenpairs import NEGLIGIBLE
from gpfda_torch.models.common.decomposition import Decomposition
from gpfda_torch.models.scalar_on_function.bases import precisions, principal_components
from gpfda_torch.models.scalar_on_function.covariance import Empirical


class Stages(NamedTuple):
    """A fit of C responses to N curves of P points."""

    mean: Tensor  # (P,)
    level: Tensor  # (C,): the mean response
    functions: Tensor  # (J, P)
    factors: Tensor  # (P,): the weight of each point's covariate
    scores: Tensor  # (N, J)
    # (J, P). Row j gives a curve's score less what the earlier scores say of it. So the slope with
    # j components is the sum of the first j rows, each times its gain.
    duals: Tensor
    gains: Tensor  # (J, C)
    total: Tensor  # (): the responses' sum of squares about their mean
    limits: dict[str, int]  # each cause that leaves fewer functions than were asked for


@dataclass(frozen=True, eq=False)
class StagedRegression:
    """All that a fit needs besides the cases."""

    source: Empirical
    scale: bool
    basis: Callable[[Decomposition, Tensor, int], Tensor]

    def fit(self, curves: Tensor, responses: Tensor, count: int) -> Stages:
        """Fit complete `curves`, (N, P), and `responses`, (N, C), with up to `count` functions."""
        (mean, curves), (level, residuals) = _centred(curves), _centred(responses)
        layout = self.source.layout
        root, quadrature = self.source.root(curves), layout.weights()
        factors = precisions(root, quadrature, layout) if self.scale else torch.ones_like(mean)
        parts = principal_components(root, quadrature * factors, layout)
        rank, limits = len(parts.eigenvalues), {}
        if rank < count:
            limits["the directions in which these curves vary"] = rank
        functions = self.basis(parts, residuals.mT @ curves, min(count, rank, len(curves) - 1))

        scores = curves @ (functions * quadrature * factors).mT
        orthonormal, triangle = torch.linalg.qr(scores)
        is_new = triangle.diagonal().square() > NEGLIGIBLE * scores.square().sum(0)
        if (size := int(is_new.cumprod(0).sum())) < len(functions):
            limits["the observed parts of these curves"] = size
        functions, scores, triangle = functions[:size], scores[:, :size], triangle[:size, :size]
        duals = torch.linalg.solve_triangular(triangle.mT, functions * factors, upper=False)
        gains = orthonormal[:, :size].mT @ residuals
        total = residuals.square().sum()
        return Stages(mean, level, functions, factors, scores, duals, gains, total, limits)

    def errors(self, fit: Stages, curves: Tensor, responses: Tensor) -> Tensor:
        """Those of new cases with 0, 1, ..., J components: (n, 1 + J, C)."""
        scores = (curves - fit.mean) @ (fit.duals * self.source.layout.weights()).mT
        increments = torch.cat([(fit.level - responses)[:, None], scores[..., None] * fit.gains], 1)
        return increments.cumsum(1)


def _centred(values: Tensor) -> tuple[Tensor, Tensor]:
    """The mean row and the departures from it, which are exactly zero where nothing varies."""
    shifted = values - values[0]
    return values[0] + shifted.mean(0), shifted - shifted.mean(0)
