"""Kernels that are an elementwise formula in a few features of each point."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from gpfda_torch.kernels.base import BaseKernel
from gpfda_torch.kernels.deferral import defers_test_points

# A formula makes a temporary at each step. Those of a tile stay in a CPU's cache, where those of a
# whole matrix come fresh from the operating system.
_TILE_SIDE = 384

Column = Any
"""One number for each point: a tensor, or a symbolic array with the same arithmetic."""

Point = Sequence[Sequence[Column]]
"""The columns of each group of features."""


class PairwiseKernel(BaseKernel):
    """A kernel in two steps, of which only the second grows with the number of pairs.

    ``_features`` does the work on single points, in torch. ``_formula`` combines two points by
    arithmetic and methods such as ``exp`` and ``sqrt``, and never looks at a shape, so it serves
    for a matrix, for a diagonal and for symbolic arrays alike. It must treat its two points
    alike, even in features that all points share: KeOps differentiates it on one side only.
    """

    @abstractmethod
    def _features(self, x: Tensor) -> tuple[Tensor, ...]:
        """Check the inputs ``(..., n, d)``, and return groups of features, each ``(..., n, k)``."""

    @abstractmethod
    def _formula(self, left: Point, right: Point) -> Column:
        """Return the covariance between points with these features."""

    @defers_test_points
    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        left = self._features(x1)
        right = left if x2 is x1 else self._features(x2)
        if diag:
            values = self._formula(_columns(left), _columns(right))
        elif x1.is_cpu and min(x1.size(-2), x2.size(-2)) > 2 * _TILE_SIDE:
            values = self._tiled_matrix(left, right)
        else:
            values = self._matrix(left, right)
        batch_shape = torch.broadcast_shapes(self.batch_shape, x1.shape[:-2], x2.shape[:-2])
        return values.expand(*batch_shape, *values.shape[-1 if diag else -2 :]).contiguous()

    def _matrix(self, left: Sequence[Tensor], right: Sequence[Tensor]) -> Tensor:
        rows = _columns([group.unsqueeze(-2) for group in left])
        return self._formula(rows, _columns([group.unsqueeze(-3) for group in right]))

    def _tiled_matrix(self, left: Sequence[Tensor], right: Sequence[Tensor]) -> Tensor:
        """The same, by tiles. Of a symmetric matrix, only the lower ones are computed."""
        columns = _pieces(right)
        if left is right:
            lower = [[self._matrix(a, b) for b in columns[: i + 1]] for i, a in enumerate(columns)]
            bands = [own + [below[i].mT for below in lower[i + 1 :]] for i, own in enumerate(lower)]
        else:
            bands = [[self._matrix(a, b) for b in columns] for a in _pieces(left)]
        return torch.cat([torch.cat(band, dim=-1) for band in bands], dim=-2)


def _pieces(groups: Sequence[Tensor]) -> list[tuple[Tensor, ...]]:
    """Split the points into even runs. Each run takes the features that all points share."""
    count = math.ceil(max(group.size(-2) for group in groups) / _TILE_SIDE)
    parts = [[g] * count if g.size(-2) == 1 else g.tensor_split(count, -2) for g in groups]
    return list(zip(*parts, strict=True))


def _columns(groups: Sequence[Tensor]) -> Point:
    # Elementwise arithmetic is vectorised only along contiguous memory.
    return [group.movedim(-1, 0).contiguous().unbind() for group in groups]
