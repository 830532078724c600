"""How an ``ExactGP`` with a matrix-free kernel predicts."""

from __future__ import annotations

from typing import Any

import torch
from linear_operator import to_linear_operator
from linear_operator.operators import DiagLinearOperator, LinearOperator
from linear_operator.utils.memoize import cached
from torch import Tensor

from .exact import ExactLinearOperator
from .keops import MatrixFreeLinearOperator, NoisyMatrixFreeLinearOperator
from .prediction import StructuredPredictionStrategy
from .sitewise import selects_all

# A row with this much noise counts for nothing, and its square root is still finite in float32.
_NOISE_OF_A_GAP = 1e30
# Test points are solved for together, which shares the cost of the kernel's entries among them.
_POINTS_PER_SOLVE = 256


class MatrixFreePredictionStrategy(StructuredPredictionStrategy):
    """Predictions by the solver that the likelihood uses. A row with a NaN target is a gap."""

    signal_type = MatrixFreeLinearOperator
    noisy_type = NoisyMatrixFreeLinearOperator

    def _condition(self, residual: Tensor, missing: Tensor | None) -> tuple[LinearOperator, Tensor]:
        signal, noise = self._train_covariance.signal, self._train_covariance.noise.diagonal()
        if missing is not None:
            noise = noise.where(~missing[..., 0], _NOISE_OF_A_GAP)
        if not torch.is_grad_enabled():
            signal, noise = signal.detach(), noise.detach()
        train = signal + DiagLinearOperator(noise)
        return train, train.solve(residual)

    def _predict(
        self, train: tuple[LinearOperator, Tensor], prior: LinearOperator, cross: LinearOperator
    ) -> tuple[Tensor, LinearOperator]:
        return cross @ train[1], MatrixFreePosteriorLinearOperator(prior, cross, train[0])


class MatrixFreePosteriorLinearOperator(ExactLinearOperator):
    """``prior - cross train^-1 cross'``. Nothing is solved until its entries are asked for.

    Args:
        prior: The covariance of the test points, ``(..., m, m)``.
        cross: Their covariance with the training rows, ``(..., m, n)``.
        train: The noisy covariance of those, which holds their solver, ``(..., n, n)``.
    """

    def __init__(self, prior: LinearOperator, cross: LinearOperator, train: LinearOperator) -> None:
        super().__init__(prior, cross, train)
        self.prior, self.cross, self.train = prior, cross, train

    def _size(self) -> torch.Size:
        batch_shape = torch.broadcast_shapes(self.cross.batch_shape, self.train.batch_shape)
        return batch_shape + self.prior.matrix_shape

    def _transpose_nonbatch(self) -> LinearOperator:
        return self

    def _expand_batch(self, batch_shape: torch.Size) -> LinearOperator:
        prior, cross = (part._expand_batch(batch_shape) for part in (self.prior, self.cross))
        return type(self)(prior, cross, self.train)

    def _matmul(self, rhs: Tensor) -> Tensor:
        return self.prior @ rhs - self.cross @ self.train.solve(self.cross.mT @ rhs)

    def _column_groups(self) -> list[LinearOperator]:
        starts = range(0, max(self.size(-1), 1), _POINTS_PER_SOLVE)
        return [self.cross[..., start : start + _POINTS_PER_SOLVE, :].mT for start in starts]

    @cached
    def to_dense(self) -> Tensor:
        parts = [self.cross @ self.train.solve(group.to_dense()) for group in self._column_groups()]
        explained = torch.cat(parts, dim=-1)
        return self.prior.to_dense() - (explained + explained.mT) / 2

    @cached(name="diagonal")
    def _diagonal(self) -> Tensor:
        explained = [
            self.train.inv_quad(group.to_dense(), reduce_inv_quad=False)
            for group in self._column_groups()
        ]
        return (self.prior.diagonal() - torch.cat(explained, dim=-1)).clamp_min(0)

    def _getitem(self, row_index: Any, col_index: Any, *batch_indices: Any) -> LinearOperator:
        is_block = isinstance(row_index, slice) and isinstance(col_index, slice)
        if not (is_block and row_index == col_index and all(map(selects_all, batch_indices))):
            return to_linear_operator(self.to_dense())._getitem(
                row_index, col_index, *batch_indices
            )
        prior = self.prior[..., row_index, row_index]
        return type(self)(prior, self.cross[..., row_index, :], self.train)
