"""Sums and products that keep the exact algebra of the structured kernels."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import AdditiveKernel, Kernel, ProductKernel
from gpytorch.likelihoods import Likelihood
from linear_operator.operators import LinearOperator
from torch import Tensor

from gpfda_torch.kernels.base import BaseKernel, both_with_batch, checked_kernel
from gpfda_torch.kernels.stock_sums import warn_inside_stock_kernel
from gpfda_torch.kernels.terms import is_plain, terms_of_product, terms_of_sum
from gpfda_torch.operators.sum.operator import TermsLinearOperator
from gpfda_torch.operators.sum.prediction import SumPredictionStrategy


class StructuredKernel(BaseKernel):
    """A kernel with algebra of its own, whose ``+`` and ``*`` stay exact."""

    _has_structure = True
    _has_own_draws = True

    def __add__(self, other: Kernel) -> Kernel:
        return SumKernel(*_operands(AdditiveKernel, self, other))

    def __mul__(self, other: Kernel) -> Kernel:
        return ExactProductKernel(*_operands(ProductKernel, self, other))


class _Combination(StructuredKernel):
    """What a sum and a product share."""

    _has_structure = False

    def __init__(self, *kernels: Kernel) -> None:
        if not kernels:
            raise ValueError(f"{type(self).__name__} needs at least one kernel.")
        for k, kernel in enumerate(kernels):
            checked_kernel(f"Operand {k}", kernel)
        super().__init__()
        self.kernels: Iterable[Kernel] = torch.nn.ModuleList(kernels)

    def forward(
        self,
        x1: Tensor,
        x2: Tensor,
        diag: bool = False,
        last_dim_is_batch: bool = False,
        **params: Any,
    ) -> Tensor | LinearOperator:
        if last_dim_is_batch:
            raise ValueError(f"{type(self).__name__} does not support last_dim_is_batch.")
        is_sum = isinstance(self, AdditiveKernel)
        x1, x2 = both_with_batch(x1, x2, self.batch_shape)
        if diag:
            parts = [kernel(x1, x2, diag=True, **params) for kernel in self.kernels]
            return sum(parts) if is_sum else math.prod(parts)
        warn_inside_stock_kernel(type(self).__name__, x1, x2)
        terms = (terms_of_sum if is_sum else terms_of_product)(self, x1, x2, **params)
        return TermsLinearOperator(*terms)

    def prediction_strategy(
        self,
        train_inputs: list[Tensor],
        train_prior_dist: MultivariateNormal,
        train_labels: Tensor,
        likelihood: Likelihood,
    ) -> SumPredictionStrategy:
        return SumPredictionStrategy(train_inputs, train_prior_dist, train_labels, likelihood)


class SumKernel(_Combination, AdditiveKernel):
    r"""A sum of any kernels that stays exact, and structured where it can.

    .. math::
        k(x, x') = \sum_{j=1}^J k_j(x, x').

    It is an ``AdditiveKernel``, and ``+`` returns it if a ``SeparableKernel``, ``CPACEKernel`` or
    ``NystromKernel`` is on the left. With any other kernel there, ``ScaleKernel`` included,
    GPyTorch builds its own sum, which is inexact above 800 rows: call ``SumKernel`` by name.

    In an ``ExactGP``, one structured term plus white, constant, linear and low-rank terms keeps its
    cost. Several separable terms on a grid of more than 4,096 rows are solved iteratively, to a
    relative residual of 1e-8 (1e-4 in float32), with a warning that the log-determinant is an
    estimate. Any other sum takes a dense Cholesky factor, with a warning above 4,096 rows.

    Args:
        *kernels: The terms :math:`k_j`, on inputs ``(..., n, d)``, each bare or scaled.

    Example:
        >>> import torch
        >>> from gpytorch.kernels import LinearKernel
        >>> from gpfda_torch.kernels import WhiteKernel
        >>> kernel = SumKernel(LinearKernel().initialize(variance=1.0), WhiteKernel())
        >>> kernel(torch.tensor([1.0, 2.0])).to_dense().detach().round()
        tensor([[2., 2.],
                [2., 5.]])
    """

    _stock_type = AdditiveKernel

    def __radd__(self, other: Kernel) -> Kernel:
        # Python asks here first only if the left operand is a plain AdditiveKernel.
        return SumKernel(*_operands(AdditiveKernel, other, self))


class ExactProductKernel(_Combination, ProductKernel):
    """A ``ProductKernel`` that is solved by a dense Cholesky factor at any size."""

    _stock_type = ProductKernel


def _operands(kind: type[Kernel], *kernels: Kernel) -> list[Kernel]:
    """Take nested sums or products apart as GPyTorch does, so that state dicts have its keys."""
    operands: list[Kernel] = []
    for kernel in kernels:
        is_nested = is_plain(kernel, kind) and kernel.active_dims is None
        operands += kernel.kernels if is_nested else [kernel]
    return operands
