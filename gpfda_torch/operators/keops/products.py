"""Products with a kernel matrix that is never stored, in the backward pass either."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from gpfda_torch.operators.keops.reductions import (
    WIDTH,
    Elementwise,
    has_short_gradient,
    keops_gradient,
    keops_product,
)
from gpfda_torch.operators.linalg.first_order import refuse_second_derivatives
from gpfda_torch.support.memory import batch_size

Submatrix = Callable[[Tensor, Tensor, Tensor], Tensor]

# Tiles of 2^15 entries on a CPU, where fresh memory for larger ones costs more than the arithmetic.
_TILE_SIDE = 181
# Beyond this, computing each entry once and multiplying tiles beats a reduction for each group.
_MOST_KEOPS_COLUMNS = 4 * WIDTH


@dataclass(frozen=True)
class Entries:
    """How to compute a kernel matrix from the features of its rows and columns.

    Attributes:
        submatrix: From features ``(..., n, k)`` and ``(..., m, k)`` and parameters ``(..., 1, q)``,
            to the matrix ``(..., n, m)``.
        keops_formula: The same, without parameters, if KeOps is to compute the products.
    """

    submatrix: Submatrix
    keops_formula: Elementwise | None = None

    def __call__(self, left: Tensor, right: Tensor, scale: Tensor, parameters: Tensor) -> Tensor:
        return scale * self.submatrix(left, right, parameters)

    def product(self, left: Tensor, right: Tensor, parameters: Tensor, rhs: Tensor) -> Tensor:
        """Return ``K rhs``. The first three arguments have the same batch shape."""
        if left.dim() == 2:  # a batch of right-hand sides is only more columns
            columns = rhs.movedim(-2, 0)
            result = self._single_product(left, right, parameters, columns.flatten(1))
            return result.reshape(len(left), *columns.shape[1:]).movedim(0, -2)
        batch_shape = torch.broadcast_shapes(left.shape[:-2], rhs.shape[:-2])
        batches = (
            tensor.expand(*batch_shape, -1, -1).flatten(0, -3)
            for tensor in (left, right, parameters, rhs)
        )
        return torch.stack(list(map(self._single_product, *batches))).unflatten(0, batch_shape)

    def _single_product(
        self, left: Tensor, right: Tensor, parameters: Tensor, rhs: Tensor
    ) -> Tensor:
        suits_keops = left.numel() and rhs.numel() and rhs.size(-1) <= _MOST_KEOPS_COLUMNS
        formula = self.keops_formula if suits_keops else None
        return _Product.apply(self.submatrix, formula, left, right, parameters, rhs)


class _Product(torch.autograd.Function):
    """Keeps only its arguments. The backward pass computes the entries again."""

    @staticmethod
    def forward(
        ctx: Any, submatrix: Submatrix, formula: Elementwise | None, *tensors: Tensor
    ) -> Tensor:
        ctx.submatrix, ctx.formula = submatrix, formula
        ctx.save_for_backward(*tensors)
        left, right, _, rhs = tensors
        if formula is None:
            return _tiled_product(submatrix, *tensors)
        return keops_product(formula, left, right, rhs)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        refuse_second_derivatives()
        formula, tensors, needs = ctx.formula, ctx.saved_tensors, ctx.needs_input_grad[2:]
        left, right, _, rhs = tensors
        if formula is None or not has_short_gradient(formula, left):
            return None, None, *_tiled_gradients(ctx.submatrix, tensors, needs, grad)
        # By symmetry, one compiled gradient serves both sides. KeOps's own would compile three.
        gradients = (
            keops_gradient(formula, left, right, rhs, grad) if needs[0] else None,
            keops_gradient(formula, right, left, grad, rhs) if needs[1] else None,
            None,
            keops_product(formula, right, left, grad) if needs[3] else None,
        )
        return None, None, *gradients


def _tiled_product(
    submatrix: Submatrix, left: Tensor, right: Tensor, parameters: Tensor, rhs: Tensor
) -> Tensor:
    result = rhs.new_zeros(len(left), rhs.size(-1))
    for rows, columns in _tiles(len(left), len(right), left.device):
        result[rows].addmm_(submatrix(left[rows], right[columns], parameters), rhs[columns])
    return result


def _tiled_gradients(
    submatrix: Submatrix, tensors: Sequence[Tensor], needs: Sequence[bool], grad: Tensor
) -> list[Tensor]:
    """Return the gradients of `_tiled_product` in its four tensors."""
    totals = [torch.zeros_like(tensor) for tensor in tensors]
    for rows, columns in _tiles(len(tensors[0]), len(tensors[1]), grad.device):
        places = rows, columns, slice(None), columns
        parts = [
            tensor[place].detach().requires_grad_(need)
            for tensor, place, need in zip(tensors, places, needs, strict=True)
        ]
        with torch.enable_grad():
            product = submatrix(*parts[:3]) @ parts[3]
        if product.requires_grad:
            product.backward(grad[rows])
        for total, place, part in zip(totals, places, parts, strict=True):
            if part.grad is not None:
                total[place] += part.grad
    return totals


def _tiles(num_rows: int, num_columns: int, device: torch.device) -> Iterator[tuple[slice, slice]]:
    side = math.isqrt(batch_size(_TILE_SIDE**2, device))

    def slices(size: int, other: int) -> list[slice]:
        step = side**2 // max(min(other, side), 1)
        return [slice(start, start + step) for start in range(0, size, step)]

    return itertools.product(slices(num_rows, num_columns), slices(num_columns, num_rows))
