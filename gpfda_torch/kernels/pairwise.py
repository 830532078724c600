"""Kernels that are an elementwise formula in a few features of each point."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .base import BaseKernel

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

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        left = self._features(x1)
        right = left if x2 is x1 else self._features(x2)
        if not diag:
            left = tuple(group.unsqueeze(-2) for group in left)
            right = tuple(group.unsqueeze(-3) for group in right)
        values = self._formula(_columns(left), _columns(right))
        batch_shape = torch.broadcast_shapes(self.batch_shape, x1.shape[:-2], x2.shape[:-2])
        return values.expand(*batch_shape, *values.shape[-1 if diag else -2 :]).contiguous()


def _columns(groups: Sequence[Tensor]) -> Point:
    # Elementwise arithmetic is vectorised only along contiguous memory.
    return [group.movedim(-1, 0).contiguous().unbind() for group in groups]
