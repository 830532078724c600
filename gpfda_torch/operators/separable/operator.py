"""The separable covariance, with and without noise, as linear operators."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, reduce
from typing import Any

import torch
from linear_operator import to_linear_operator
from linear_operator.operators import DiagLinearOperator, LinearOperator
from torch import Tensor

from gpfda_torch.operators.base.draws import Normals, deviation, draw_on_grid
from gpfda_torch.operators.base.guards import check_dense, warn_of_stock_iterations
from gpfda_torch.operators.base.noisy import NoisyLinearOperator
from gpfda_torch.operators.base.sitewise import SitewiseLinearOperator, selects_all
from gpfda_torch.operators.linalg.chunking import row_slices
from gpfda_torch.operators.linalg.kronecker import (
    Cells,
    kronecker_matmul,
    rowwise_kronecker_matmul,
    sum_by_cell,
)
from gpfda_torch.operators.nystrom.joint import join
from gpfda_torch.operators.nystrom.operator import NystromLinearOperator
from gpfda_torch.operators.separable.system import CellSystem

# Scattered rows are drawn on their whole grid while it is smaller than their matrix, up to this.
_MOST_DRAWN_CELLS = 2**23


class SeparableLinearOperator(SitewiseLinearOperator):
    """Chosen rows and columns of ``scale * A_1 ⊗ ... ⊗ A_F``.

    Args:
        scale: A common factor, ``(..., 1, 1)``.
        *covariances: The ``A_k``, each ``(..., M_k, N_k)``.
        indices: The row of each ``A_k`` that each row takes, ``(m, F)``, and the same for the
            columns, ``(n, F)``. As a tuple they are safe from linear_operator's casts and batching.
    """

    def __init__(
        self, scale: Tensor, *covariances: Tensor | LinearOperator, indices: tuple[Tensor, Tensor]
    ) -> None:
        self.scale = scale
        self.covariances = [to_linear_operator(covariance) for covariance in covariances]
        super().__init__(scale, *self.covariances, indices=indices)
        shapes = zip(*(part.matrix_shape for part in self.covariances), strict=True)
        self.left, self.right = map(Cells, (index.to(scale.device) for index in indices), shapes)

    def between(
        self, left: Cells, right: Cells, covariances: Sequence[LinearOperator] | None = None
    ) -> SeparableLinearOperator:
        """Return this operator with other rows and columns and, if given, other factors."""
        parts = self.covariances if covariances is None else covariances
        return SeparableLinearOperator(self.scale, *parts, indices=(left.index, right.index))

    def dense_factors(self) -> list[Tensor]:
        """Return the ``A_k`` as tensors, with the scale taken into the first."""
        first, *others = (part.to_dense() for part in self.covariances)
        return [self.scale * first, *others]

    @property
    def has_same_cells(self) -> bool:
        """Whether the rows and the columns lie on their grids alike."""
        left, right = self.left, self.right
        return left.shape == right.shape and torch.equal(left.index, right.index)

    def _size(self) -> torch.Size:
        return self._size_with(self.left.num_rows, self.right.num_rows)

    def _matmul(self, rhs: Tensor) -> Tensor:
        warn_of_stock_iterations()
        if rhs.dim() == 1:
            return self._matmul(rhs.unsqueeze(-1)).squeeze(-1)
        if self.right.is_gridded and rhs.size(-1):
            return self._grid_matmul(sum_by_cell(rhs, self.right.flat, self.right.grid_size))
        first, *others = row_slices(self.shape, device=rhs.device)
        if not others:
            return self.to_dense() @ rhs
        return torch.cat([self[..., rows, :].to_dense() @ rhs for rows in (first, *others)], -2)

    def _grid_matmul(self, values: Tensor) -> Tensor:
        factors = [
            part if isinstance(part, NystromLinearOperator) else part.to_dense()
            for part in self.covariances
        ]
        values = self.scale * values
        if self.left.is_gridded:
            return kronecker_matmul(factors, values).index_select(-2, self.left.flat)
        width = sum(self.right.shape) + values.shape[-2:].numel() // self.right.shape[0]
        chunks = []
        for rows in row_slices(torch.Size((*self.shape[:-1], width)), device=values.device):
            places = self.left.index[rows].unbind(-1)
            taken = [part[..., i, :].to_dense() for part, i in zip(factors, places, strict=True)]
            chunks.append(rowwise_kronecker_matmul(taken, values))
        return torch.cat(chunks, dim=-2)

    def _transpose_nonbatch(self) -> SeparableLinearOperator:
        return self.between(self.right, self.left, [part.mT for part in self.covariances])

    def _draw(self, normals: Normals) -> Tensor | None:
        if not (self.has_same_cells and _suits_grid_draws(self.left)):
            return None
        draws = draw_on_grid(self.covariances, normals).index_select(-2, self.left.flat)
        return deviation(self.scale) * draws

    def joined(
        self, train: SeparableLinearOperator, cross: SeparableLinearOperator
    ) -> SeparableLinearOperator | None:
        old, new = train.left, self.left
        index = torch.cat([old.index, new.index + new.index.new_tensor(old.shape)])
        rows = Cells(index, tuple(a + b for a, b in zip(old.shape, new.shape, strict=True)))
        is_aligned = self.has_same_cells and torch.equal(new.index, cross.left.index)
        if not (is_aligned and _suits_grid_draws(rows)):
            return None
        between = cross.renumbered(old).covariances
        parts = zip(train.covariances, between, self.covariances, strict=True)
        joint = [join(*blocks, most_dense_rows=new.num_rows) for blocks in parts]
        return None if any(part is None for part in joint) else self.between(rows, rows, joint)

    def renumbered(self, columns: Cells) -> SeparableLinearOperator:
        """Return this operator with its columns on the grid of ``columns``.

        Two evaluations may number the same points differently, for instance under a gradient in x.
        """
        parts = list(self.covariances)
        for k, (ours, theirs) in enumerate(zip(self.right.index.mT, columns.index.mT, strict=True)):
            if not torch.equal(ours, theirs):
                places = ours.new_zeros(columns.shape[k]).scatter_(0, theirs, ours)
                parts[k] = parts[k][..., :, places]
        return self.between(self.left, columns, parts)

    def to_dense(self) -> Tensor:
        check_dense(self)
        axes = zip(self.dense_factors(), self.left.index.mT, self.right.index.mT, strict=True)
        return reduce(torch.mul, (part[..., i.unsqueeze(-1), j] for part, i, j in axes))

    def _diagonal(self) -> Tensor:
        axes = zip(self.covariances, self.left.index.mT, self.right.index.mT, strict=True)
        if self.has_same_cells:
            entries = [part.diagonal()[..., i] for part, i, _ in axes]
        else:
            entries = [part.to_dense()[..., i, j] for part, i, j in axes]
        return reduce(torch.mul, entries, self.scale[..., 0])

    def _getitem(self, row_index: Any, col_index: Any, *batch_indices: Any) -> LinearOperator:
        result = self._index_batch(batch_indices)
        left, right, parts = result.left, result.right, result.covariances
        if not selects_all(row_index):
            left, kept = left.take(row_index)
            parts = [part[..., i, :] for part, i in zip(parts, kept, strict=True)]
        if not selects_all(col_index):
            right, kept = right.take(col_index)
            parts = [part[..., :, j] for part, j in zip(parts, kept, strict=True)]
        return result.between(left, right, parts)

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        rows, columns = self.left.index[row_index], self.right.index[col_index]
        entries = (
            self._broadcast(part)[(*batch_indices, rows[..., k], columns[..., k])]
            for k, part in enumerate(self.dense_factors())
        )
        return reduce(torch.mul, entries)

    def __add__(self, other: Tensor | LinearOperator | float) -> LinearOperator:
        if isinstance(other, DiagLinearOperator) and self.has_same_cells:
            return NoisySeparableLinearOperator(self, other)
        return super().__add__(other)


class NoisySeparableLinearOperator(NoisyLinearOperator):
    """A :class:`SeparableLinearOperator` plus noise. A row with infinite noise is a gap."""

    @cached_property
    def system(self) -> CellSystem:
        """The factorisation, which keeps the graph whether or not its first user wants that."""
        with torch.enable_grad():
            return CellSystem(self.signal, self.noise_variances())

    def _exact_solve(self, rhs: Tensor) -> Tensor:
        return self.system.solve(rhs)

    def _exact_inv_quad_logdet(self, rhs: Tensor) -> tuple[Tensor, Tensor]:
        return self.system.inv_quad(rhs), self.system.logdet()

    def inv_quad(self, inv_quad_rhs: Tensor, reduce_inv_quad: bool = True) -> Tensor:
        # Here the determinant does not come free.
        inv_quad = self.system.inv_quad(self._as_columns(inv_quad_rhs))
        return inv_quad.sum(-1) if reduce_inv_quad else inv_quad


def _suits_grid_draws(rows: Cells) -> bool:
    return rows.is_gridded or 0 < rows.grid_size <= min(rows.num_rows**2 // 32, _MOST_DRAWN_CELLS)
