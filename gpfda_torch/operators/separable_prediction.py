"""How an ``ExactGP`` with a separable kernel predicts."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import torch
from linear_operator import to_linear_operator
from linear_operator.operators import DiagLinearOperator, LinearOperator
from linear_operator.utils.memoize import cached
from torch import Tensor

from .blocks import map_rows
from .exact import ExactLinearOperator
from .prediction import StructuredPredictionStrategy
from .separable import NoisySeparableLinearOperator, SeparableLinearOperator
from .sitewise import selects_all


class SeparablePredictionStrategy(StructuredPredictionStrategy):
    """Predictions by the solver that the likelihood uses. A row with a NaN target is a gap."""

    signal_type = SeparableLinearOperator
    noisy_type = NoisySeparableLinearOperator

    def _condition(self, residual: Tensor, missing: Tensor | None) -> tuple[LinearOperator, Tensor]:
        signal, noise = self._train_covariance.signal, self._train_covariance.noise.diagonal()
        if missing is not None:
            noise = noise.where(~missing.squeeze(-1), torch.inf)
        if not torch.is_grad_enabled():
            signal, noise = signal.detach(), noise.detach()
        train = NoisySeparableLinearOperator(signal, DiagLinearOperator(noise))
        return train, train.system.solve_cells(train.system.cell_means(residual))

    def _predict(
        self, train: tuple[LinearOperator, Tensor], prior: LinearOperator, cross: LinearOperator
    ) -> tuple[Tensor, LinearOperator]:
        covariance, weights = train
        posterior = SeparablePosteriorLinearOperator(prior, cross, covariance)
        return posterior.to_cells._matmul(weights), posterior


class SeparablePosteriorLinearOperator(ExactLinearOperator):
    """``prior - cross train^-1 cross'``, with a diagonal that takes memory linear in its length.

    Args:
        prior: The covariance of the test points, ``(..., m, m)``.
        cross: Their covariance with the training rows, ``(..., m, n)``.
        train: The noisy covariance of those, which holds their factorisation, ``(..., n, n)``.
    """

    def __init__(
        self,
        prior: SeparableLinearOperator,
        cross: SeparableLinearOperator,
        train: NoisySeparableLinearOperator,
    ) -> None:
        super().__init__(prior, cross, train)
        self.prior, self.cross, self.train = prior, cross, train

    @cached_property
    def to_cells(self) -> SeparableLinearOperator:
        """The covariance of the test points with the solver's cells."""
        cross, rows = self.cross, self.train.signal.left
        parts = list(cross.covariances)
        # The two may number the training sites differently, for instance under a gradient in x.
        for k, (ours, theirs) in enumerate(zip(cross.right.index.mT, rows.index.mT, strict=True)):
            if not torch.equal(ours, theirs):
                parts[k] = parts[k][..., :, ours.new_zeros(rows.shape[k]).scatter_(0, theirs, ours)]
        return cross.between(cross.left, self.train.system.cells, parts)

    def _size(self) -> torch.Size:
        batch_shapes = (term.batch_shape for term in (self.prior, self.cross, self.train))
        return torch.broadcast_shapes(*batch_shapes) + self.prior.matrix_shape

    def _transpose_nonbatch(self) -> LinearOperator:
        return type(self)(self.prior.mT, self.cross, self.train)

    def _expand_batch(self, batch_shape: torch.Size) -> LinearOperator:
        return type(self)(self.prior._expand_batch(batch_shape), self.cross, self.train)

    def _permute_batch(self, *dims: int) -> LinearOperator:
        return to_linear_operator(self.to_dense())._permute_batch(*dims)

    def _unsqueeze_batch(self, dim: int) -> LinearOperator:
        return to_linear_operator(self.to_dense())._unsqueeze_batch(dim)

    def matmul(self, other: Tensor | LinearOperator) -> Tensor | LinearOperator:
        # The default rebuilds the operator, and would factorise `train` again.
        return self._matmul(other) if isinstance(other, Tensor) else super().matmul(other)

    def _matmul(self, rhs: Tensor) -> Tensor:
        if rhs.dim() == 1:
            return self._matmul(rhs.unsqueeze(-1)).squeeze(-1)
        return self.prior._matmul(rhs) - self._explain(self.to_cells.mT._matmul(rhs))

    def _explain(self, columns: Tensor) -> Tensor:
        return self.to_cells._matmul(self.train.system.solve_cells(columns))

    @cached
    def to_dense(self) -> Tensor:
        explained = map_rows(lambda rows: self._explain(rows.mT).mT, self.to_cells)
        return self.prior.to_dense() - (explained + explained.mT) / 2

    @cached(name="diagonal")
    def _diagonal(self) -> Tensor:
        variance = self.prior.diagonal() - self.train.system.explained(self.to_cells)
        return variance.clamp_min(0)

    def _getitem(self, row_index: Any, col_index: Any, *batch_indices: Any) -> LinearOperator:
        are_slices = isinstance(row_index, slice) and isinstance(col_index, slice)
        if are_slices and row_index == col_index and all(map(selects_all, batch_indices)):
            prior, cross = self.prior[..., row_index, col_index], self.cross[..., row_index, :]
            return type(self)(prior, cross, self.train)
        return to_linear_operator(self.to_dense())._getitem(row_index, col_index, *batch_indices)

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        return self.to_dense()[(*batch_indices, row_index, col_index)]
