"""A symmetric matrix held as panels on and below its diagonal, a strip of rows at a time.

That nearly halves a kernel's work and memory, and keeps its temporaries in the cache.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from gpfda_torch.support.memory import batch_size

_HEIGHT = 256


class Place(NamedTuple):
    """Where a panel lies. One below the diagonal stands for its mirror image too."""

    rows: slice
    columns: slice

    @property
    def is_diagonal(self) -> bool:
        return self.rows == self.columns


def places(size: int, device: torch.device) -> list[Place]:
    """Panels that cover the lower triangle. A small matrix is one panel."""
    least = _HEIGHT if size <= _HEIGHT else math.isqrt(batch_size(_HEIGHT**2, device))
    height = size if size <= 1.5 * least else max(least, size // 16)
    strips = [slice(first, first + height) for first in range(0, size, height)]
    below = [Place(rows, slice(rows.start)) for rows in strips[1:]]
    return [Place(rows, rows) for rows in strips] + below


def assemble(layout: Sequence[Place], panels: Iterable[Tensor], diagonal: Tensor) -> Tensor:
    """The matrix plus `diagonal`, (..., n), right in the lower triangle, which Cholesky reads."""
    if len(layout) == 1:
        (whole,) = panels
        return diagonal.diag_embed().add_(whole)
    return _Assemble.apply(layout, diagonal, *panels)


def times(layout: Sequence[Place], panels: Iterable[Tensor], vectors: Tensor) -> Tensor:
    """Each row of `vectors`, (R, n), times the matrix."""
    product = torch.zeros_like(vectors)
    for place, panel in zip(layout, panels, strict=True):
        product[:, place.columns] += vectors[:, place.rows] @ panel
        if not place.is_diagonal:
            product[:, place.rows] += vectors[:, place.columns] @ panel.mT
    return product


class _Assemble(torch.autograd.Function):
    """The gradient that it is given must be symmetric."""

    @staticmethod
    def forward(ctx: Any, layout: Sequence[Place], diagonal: Tensor, *panels: Tensor) -> Tensor:
        ctx.layout = layout
        lower = diagonal.new_zeros(*diagonal.shape, diagonal.size(-1))
        for (rows, columns), panel in zip(layout, panels, strict=True):
            lower[..., rows, columns] = panel
        lower.diagonal(dim1=-2, dim2=-1).add_(diagonal)
        return lower

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        panels = [grad[..., i, j] * (1 if i == j else 2) for i, j in ctx.layout]
        return None, grad.diagonal(dim1=-2, dim2=-1), *panels
