"""Grids, and products with ``A_1 ⊗ ... ⊗ A_F`` that never form it.

Values on a grid are columns ``(..., G, p)``, with the last axis of the grid varying fastest.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from linear_operator.operators import LinearOperator
from torch import Tensor

# Rows that fill less of their grid than one cell in this many are treated as scattered.
_MAX_CELLS_PER_ROW = 32


@dataclass(frozen=True)
class Cells:
    """Where n rows lie on a grid. They may leave gaps, and may share a cell.

    Attributes:
        index: Each row's place along each of the F axes, ``(n, F)``.
        shape: The lengths of the axes.
    """

    index: Tensor
    shape: tuple[int, ...]

    @property
    def num_rows(self) -> int:
        return len(self.index)

    @property
    def grid_size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_gridded(self) -> bool:
        """Whether the rows fill enough of the grid to be worth holding all of it."""
        return 0 < self.grid_size <= _MAX_CELLS_PER_ROW * self.num_rows

    @cached_property
    def flat(self) -> Tensor:
        """Each row's place in the flattened grid, ``(n,)``."""
        strides = [math.prod(self.shape[k + 1 :]) for k in range(len(self.shape))]
        return (self.index * self.index.new_tensor(strides)).sum(-1)

    def whole_grid(self) -> Cells:
        """Return one row for each cell, in order."""
        axes = [torch.arange(length, device=self.index.device) for length in self.shape]
        return Cells(torch.cartesian_prod(*axes).view(-1, len(axes)), self.shape)

    def take(self, rows: slice | Tensor) -> tuple[Cells, list[Tensor]]:
        """Return some rows on the least grid that holds them, and that grid's place in this one."""
        axes = [column.unique(return_inverse=True) for column in self.index[rows].unbind(-1)]
        kept = [places for places, _ in axes]
        return Cells(torch.stack([index for _, index in axes], -1), tuple(map(len, kept))), kept


def sum_by_cell(values: Tensor, cell: Tensor, num_cells: int) -> Tensor:
    """Add up the rows ``(..., n, p)`` that share a ``cell``, ``(n,)``."""
    sums = values.new_zeros(*values.shape[:-2], num_cells, values.size(-1))
    return sums.index_add_(-2, cell, values)


def kronecker_matmul(factors: Sequence[Tensor], values: Tensor) -> Tensor:
    """Multiply ``values`` by the Kronecker product of ``factors``, each ``(..., M_k, N_k)``."""
    shape = [factor.size(-1) for factor in factors]
    num_columns = values.size(-1)
    flat = values.mT.flatten(-2)
    # Shrinking axes first keeps every temporary within the size of the input or the output.
    for k in sorted(range(len(shape)), key=lambda k: factors[k].size(-2) / shape[k]):
        before, after = num_columns * math.prod(shape[:k]), math.prod(shape[k + 1 :])
        unfolded = flat.unflatten(-1, (before, shape[k], after))
        flat = _along_axis(factors[k], unfolded).flatten(-3)
        shape[k] = factors[k].size(-2)
    return flat.unflatten(-1, (num_columns, math.prod(shape))).mT


def _along_axis(factor: Tensor | LinearOperator, unfolded: Tensor) -> Tensor:
    """Multiply ``(..., a, N, b)`` by ``factor`` along the middle axis."""
    if isinstance(factor, Tensor):
        return torch.einsum("...ij,...ajb->...aib", factor, unfolded)
    product = factor._matmul(unfolded.transpose(-3, -2).flatten(-2))
    return product.unflatten(-1, (unfolded.size(-3), unfolded.size(-1))).transpose(-3, -2)


def rowwise_kronecker_matmul(factors: Sequence[Tensor], values: Tensor) -> Tensor:
    """Multiply ``values`` by the matrix whose row i is the Kronecker product of the rows i."""
    first, *others = factors
    result = first @ values.unflatten(-2, (first.size(-1), -1)).flatten(-2)
    for factor in others:
        result = (factor.unsqueeze(-2) @ result.unflatten(-1, (factor.size(-1), -1))).squeeze(-2)
    return result


def kronecker_column(vectors: Sequence[Tensor]) -> Tensor:
    """Return the Kronecker product of ``vectors``, each ``(..., N_k)``, as ``(..., G, 1)``."""
    product, *others = vectors
    for vector in others:
        product = (product.unsqueeze(-1) * vector.unsqueeze(-2)).flatten(-2)
    return product.unsqueeze(-1)
