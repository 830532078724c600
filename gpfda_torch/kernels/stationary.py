"""Kernels of the differences between inputs, measured in length scales."""

from abc import abstractmethod
from typing import Any

import torch
from gpytorch.kernels.kernel import sq_dist
from torch import Tensor

from gpfda_torch.kernels.base import both_with_batch
from gpfda_torch.kernels.deferral import defers_test_points
from gpfda_torch.kernels.pairwise import Column, PairwiseKernel, Point

# Going column by column keeps matrices for each, which is too much for inputs such as curves.
_MOST_COLUMNS_ONE_BY_ONE = 8


class StationaryKernel(PairwiseKernel):
    """Its features are the inputs, then one row of inverse length scales that all points share."""

    has_lengthscale = True

    def _features(self, x: Tensor) -> tuple[Tensor, ...]:
        rates = self.lengthscale.reciprocal()
        if rates.size(-1) not in (1, x.size(-1)):
            raise ValueError(
                f"ard_num_dims is {rates.size(-1)}, but the inputs have {x.size(-1)} columns."
            )
        return x, rates.expand(*rates.shape[:-1], x.size(-1))

    @staticmethod
    def _squared_steps(left: Point, right: Point) -> list[Column]:
        # Subtracting before scaling loses nothing to a large offset, and keeps zeros exact.
        columns = zip(left[0], right[0], left[1], right[1], strict=True)
        return [(a - b) ** 2 * (rate1 * rate2) for a, b, rate1, rate2 in columns]


class RadialKernel(StationaryKernel):
    """A function of the Euclidean distance in length scales."""

    @abstractmethod
    def _correlation(self, squared_distance: Column, num_dims: int, *shared: Column) -> Column:
        """The kernel, given any further features, each of which is one number for all points."""

    def _formula(self, left: Point, right: Point) -> Column:
        steps = self._squared_steps(left, right)
        shared = [column for (column,) in left[2:]]
        return self._correlation(sum(steps[1:], steps[0]), len(steps), *shared)

    @defers_test_points
    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        if diag or x1.size(-1) <= _MOST_COLUMNS_ONE_BY_ONE:
            return super().forward(x1, x2, diag=diag, **params)
        _, rates, *shared = self._features(x1)
        left, right = (x * rates for x in recentred(x1, x2))
        return self._correlation(_wide_squared_distance(left, right), x1.size(-1), *shared)


def _wide_squared_distance(x1: Tensor, x2: Tensor) -> Tensor:
    """Values from differences, which are exact at zero, and derivatives from a matrix product."""
    x1, x2 = both_with_batch(x1, x2, ())
    exact = torch.cdist(x1.detach(), x2.detach(), compute_mode="donot_use_mm_for_euclid_dist")
    product = sq_dist(x1, x2)
    return exact.square() + (product - product.detach())


def recentred(x1: Tensor, x2: Tensor) -> tuple[Tensor, Tensor]:
    """Both sets relative to the first point, so that scaling them does not round off an offset."""
    origin = x1.detach()[..., :1, :].sum(-2, keepdim=True)  # zero if there are no points
    left = x1 - origin
    return left, left if x2 is x1 else x2 - origin
