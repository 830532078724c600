"""Spline fields that a penalty draws towards constants, each with its own penalty weight."""

from collections.abc import Sequence

import torch
from torch import Tensor

from gpfda_torch.basis.bspline import BSplineBasis
from gpfda_torch.fields.columns import Dims
from gpfda_torch.fields.penalty import penalise
from gpfda_torch.fields.spline import SplineField


class ShrunkenField(SplineField):
    r"""A `SplineField` with the log prior :math:`-\sum_k \lambda_k J_k / 2`, where

    .. math::
        J_k = \sum_q \int (\partial g_k / \partial u_q)^2 + (\partial^2 g_k / \partial u_q^2)^2 du

    on the unit cube. Only a constant has no roughness. The buffer `strengths` holds the λ.
    """

    strengths: Tensor  # (K,)
    root: Tensor  # J is the squared norm of this times the coefficients

    def __init__(
        self, bases: Sequence[BSplineBasis], num_outputs: int | None, positive: bool, dims: Dims
    ) -> None:
        super().__init__(bases, num_outputs, positive=positive, active_dims=dims)
        basis, size = self.expansion.basis, len(self.expansion.coefficients)
        orders = range(1, min(3, *(own.order for own in bases)))
        roots = [torch.zeros(1, size, dtype=torch.float64), *map(basis.unit_penalty_root, orders)]
        self.register_buffer("root", torch.cat(roots), persistent=False)
        self.register_buffer("strengths", torch.ones(num_outputs or 1))
        penalise(self, 1.0, ShrunkenField.weighted_roughness)

    def weighted_roughness(self) -> Tensor:
        """Return Σ λ J."""
        return (self.root @ self.expansion.coefficients).square().sum(0) @ self.strengths
