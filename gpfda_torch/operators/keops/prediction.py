"""How an ``ExactGP`` with a matrix-free kernel predicts."""

from __future__ import annotations

import torch
from linear_operator.operators import LinearOperator
from linear_operator.utils.memoize import cached
from torch import Tensor

from gpfda_torch.operators.base.guards import check_dense
from gpfda_torch.operators.base.posterior import PosteriorLinearOperator
from gpfda_torch.operators.base.prediction import StructuredPredictionStrategy
from gpfda_torch.operators.keops.operator import (
    MatrixFreeLinearOperator,
    NoisyMatrixFreeLinearOperator,
)

# A row with this much noise counts for nothing, and its square root is still finite in float32.
_NOISE_OF_A_GAP = 1e30
# Test points are solved for together, which shares the cost of the kernel's entries among them.
_POINTS_PER_SOLVE = 256


class MatrixFreePredictionStrategy(StructuredPredictionStrategy):
    """Predictions by the solver that the likelihood uses. A row with a NaN target is a gap."""

    signal_type = MatrixFreeLinearOperator
    noisy_type = NoisyMatrixFreeLinearOperator

    def _condition(self, residual: Tensor, missing: Tensor | None) -> tuple[LinearOperator, Tensor]:
        train = self._without_rows(missing, _NOISE_OF_A_GAP)
        return train, train.solve(residual)

    def _predict(
        self, train: tuple[LinearOperator, Tensor], prior: LinearOperator, cross: LinearOperator
    ) -> tuple[Tensor, LinearOperator]:
        return cross @ train[1], MatrixFreePosteriorLinearOperator(prior, cross, train[0])


class MatrixFreePosteriorLinearOperator(PosteriorLinearOperator):
    """The predictive covariance. Nothing is solved until its entries are asked for."""

    def _matmul(self, rhs: Tensor) -> Tensor:
        return self.prior @ rhs - self.cross @ self.train.solve(self.cross.mT @ rhs)

    def _column_groups(self) -> list[LinearOperator]:
        starts = range(0, max(self.size(-1), 1), _POINTS_PER_SOLVE)
        return [self.cross[..., start : start + _POINTS_PER_SOLVE, :].mT for start in starts]

    @cached
    def to_dense(self) -> Tensor:
        check_dense(self)
        parts = [self.cross @ self.train.solve(group.to_dense()) for group in self._column_groups()]
        explained = torch.cat(parts, dim=-1)
        return self.prior.to_dense() - (explained + explained.mT) / 2

    def _explained_variance(self) -> Tensor:
        groups = (group.to_dense() for group in self._column_groups())
        return torch.cat([self.train.inv_quad(own, reduce_inv_quad=False) for own in groups], -1)
