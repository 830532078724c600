"""A kernel matrix known only through its products, with and without noise."""

from __future__ import annotations

from functools import cached_property

import torch
from gpytorch import settings
from linear_operator.operators import (
    DiagLinearOperator,
    KernelLinearOperator,
    LinearOperator,
)
from torch import Tensor

from gpfda_torch.operators.base.exact import ExactLinearOperator, ExactSumLinearOperator
from gpfda_torch.operators.base.guards import check_dense, warn_of_stock_iterations
from gpfda_torch.operators.base.noisy import NoisyLinearOperator
from gpfda_torch.operators.keops.solver import MatrixFreeSolver


class MatrixFreeLinearOperator(ExactLinearOperator):
    """A base class that stays matrix-free when noise or another covariance is added."""

    def __add__(self, other: Tensor | LinearOperator | float) -> LinearOperator:
        if isinstance(other, DiagLinearOperator):
            return NoisyMatrixFreeLinearOperator(self, other)
        total = super().__add__(other)
        return self if total is self else MatrixFreeSumLinearOperator(*total.linear_ops)


class MatrixFreeSumLinearOperator(MatrixFreeLinearOperator, ExactSumLinearOperator):
    """A sum of covariances, of which at least one is matrix-free."""


class KeOpsLinearOperator(MatrixFreeLinearOperator, KernelLinearOperator):
    """``scale * K``, whose products take memory linear in the number of points.

    Args:
        x1: The features of the rows, ``(..., n, k)``.
        x2: Those of the columns, ``(..., m, k)``.
        covar_func: The :class:`Entries` of K.
        scale: A common factor, ``(..., 1, 1)``.
        parameters: Whatever else the entries depend on, ``(..., 1, q)``.
    """

    def matmul(self, other: Tensor | LinearOperator) -> Tensor | LinearOperator:
        # The default would compute the product once more in the backward pass.
        return self._matmul(other) if isinstance(other, Tensor) else super().matmul(other)

    def _matmul(self, rhs: Tensor) -> Tensor:
        warn_of_stock_iterations()
        if rhs.dim() == 1:
            return self._matmul(rhs.unsqueeze(-1)).squeeze(-1)
        if rhs.size(-2) != self.size(-1) or rhs.dtype != self.dtype:
            raise ValueError(
                f"Cannot multiply a {self.dtype} matrix of shape {tuple(self.shape)} "
                f"by a {rhs.dtype} one of shape {tuple(rhs.shape)}."
            )
        scale, parameters = self.tensor_params["scale"], self.tensor_params["parameters"]
        return scale * self.covar_func.product(self.x1, self.x2, parameters, rhs)

    @property
    def _is_covariance(self) -> bool:
        return bool((self.tensor_params["scale"] >= 0).all())

    def to_dense(self) -> Tensor:
        check_dense(self)
        return self.covar_func(self.x1, self.x2, **self.tensor_params)

    def _with_scale(self, scale: Tensor) -> KeOpsLinearOperator:
        params = {**self.tensor_params, "scale": scale}
        return KeOpsLinearOperator(self.x1, self.x2, self.covar_func, **params)

    def _mul_constant(self, other: Tensor | float) -> LinearOperator:
        factor = torch.as_tensor(other, dtype=self.dtype, device=self.device)
        return self._with_scale(self.tensor_params["scale"] * factor[..., None, None])

    def _mul_matrix(self, other: LinearOperator) -> LinearOperator:
        if other.matrix_shape == (1, 1):  # a batch of output scales
            return self._with_scale(self.tensor_params["scale"] * other.to_dense())
        return super()._mul_matrix(other)

    def _expand_batch(self, batch_shape: torch.Size) -> LinearOperator:
        return self._with_scale(self.tensor_params["scale"].expand(*batch_shape, 1, 1))


class NoisyMatrixFreeLinearOperator(NoisyLinearOperator):
    """A matrix-free covariance plus noise, iterated on above ``max_cholesky_size`` rows."""

    def __init__(self, signal: LinearOperator, noise: DiagLinearOperator) -> None:
        super().__init__(signal, noise)
        self.signal, self.noise = self.linear_ops  # on one batch shape
        # Variances are computed later, perhaps outside the caller's settings.
        self.is_small = self.size(-1) <= settings.max_cholesky_size.value()

    @cached_property
    def solver(self) -> MatrixFreeSolver:
        with torch.enable_grad():
            return MatrixFreeSolver(self.signal, self.noise_variances())

    def _exact_solve(self, rhs: Tensor) -> Tensor:
        return super()._exact_solve(rhs) if self.is_small else self.solver.solve(rhs)

    def _exact_inv_quad_logdet(self, rhs: Tensor) -> tuple[Tensor, Tensor]:
        if self.is_small:
            return super()._exact_inv_quad_logdet(rhs)
        return self.solver.inv_quad_logdet(rhs)

    def inv_quad(self, inv_quad_rhs: Tensor, reduce_inv_quad: bool = True) -> Tensor:
        if self.is_small:
            return super().inv_quad(inv_quad_rhs, reduce_inv_quad)
        inv_quad = self.solver.inv_quad(self._as_columns(inv_quad_rhs))
        return inv_quad.sum(-1) if reduce_inv_quad else inv_quad

    def __add__(self, other: Tensor | LinearOperator | float) -> LinearOperator:
        if isinstance(other, DiagLinearOperator):
            return super().__add__(other)
        return self.signal + other + self.noise
