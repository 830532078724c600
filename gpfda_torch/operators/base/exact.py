"""Operators that stay exact above the size at which linear_operator turns to iterations."""

from __future__ import annotations

from functools import reduce

import torch
from linear_operator import to_linear_operator
from linear_operator.operators import LinearOperator, SumLinearOperator, ZeroLinearOperator
from torch import Tensor

from gpfda_torch.operators.linalg.cholesky import cholesky_logdet


class ExactLinearOperator(LinearOperator):
    """A base class whose solves, determinants and roots use a dense Cholesky factor at any size.

    A subclass with a cheaper exact route overrides ``_exact_solve`` and ``_exact_inv_quad_logdet``.
    """

    def _exact_solve(self, rhs: Tensor) -> Tensor:
        return torch.cholesky_solve(rhs, self.cholesky().to_dense())

    def _exact_inv_quad_logdet(self, rhs: Tensor) -> tuple[Tensor, Tensor]:
        cholesky = self.cholesky().to_dense()
        half = torch.linalg.solve_triangular(cholesky, rhs, upper=False)
        return half.square().sum(-2), cholesky_logdet(cholesky)

    def solve(self, right_tensor: Tensor, left_tensor: Tensor | None = None) -> Tensor:
        solution = self._exact_solve(self._as_columns(right_tensor))
        if left_tensor is not None:
            solution = left_tensor @ solution
        return solution.squeeze(-1) if right_tensor.dim() == 1 else solution

    def inv_quad(self, inv_quad_rhs: Tensor, reduce_inv_quad: bool = True) -> Tensor:
        inv_quad, _ = self._exact_inv_quad_logdet(self._as_columns(inv_quad_rhs))
        return inv_quad.sum(-1) if reduce_inv_quad else inv_quad

    def inv_quad_logdet(
        self, inv_quad_rhs: Tensor | None = None, logdet: bool = False, reduce_inv_quad: bool = True
    ) -> tuple[Tensor, Tensor]:
        if inv_quad_rhs is None:
            inv_quad_rhs = torch.zeros(self.size(-1), 0, dtype=self.dtype, device=self.device)
        # The determinant comes free with the factor, so it is returned even if not asked for.
        inv_quad, log_determinant = self._exact_inv_quad_logdet(self._as_columns(inv_quad_rhs))
        return inv_quad.sum(-1) if reduce_inv_quad else inv_quad, log_determinant

    def _as_columns(self, rhs: Tensor) -> Tensor:
        columns = rhs.unsqueeze(-1) if rhs.dim() == 1 else rhs
        if not self.is_square or columns.size(-2) != self.size(-1):
            raise ValueError(
                f"Cannot solve a system of shape {tuple(self.shape)} "
                f"with a right-hand side of shape {tuple(rhs.shape)}."
            )
        return columns

    def _choose_root_method(self) -> str:
        return "cholesky"

    def _mul_matrix(self, other: LinearOperator) -> LinearOperator:
        # The default multiplies approximate roots of the two factors.
        return to_linear_operator(self.to_dense() * other.to_dense())

    def add_diagonal(self, diag: Tensor) -> LinearOperator:
        _, diagonal = super().add_diagonal(diag).linear_ops
        return self + diagonal

    def __add__(self, other: Tensor | LinearOperator | float) -> LinearOperator:
        if isinstance(other, Tensor):
            other = other.expand(torch.broadcast_shapes(self.shape, other.shape))
        elif isinstance(other, ZeroLinearOperator) or other == 0:
            return self
        return ExactSumLinearOperator(self, other)


class ExactSumLinearOperator(ExactLinearOperator, SumLinearOperator):
    """A sum with no structure left to use."""

    def _matmul(self, rhs: Tensor) -> Tensor:
        # Unlike `_matmul`, `matmul` also works on a kernel that is yet to be evaluated.
        return reduce(torch.add, (term.matmul(rhs) for term in self.linear_ops))

    def _sum_batch(self, dim: int) -> LinearOperator:
        return ExactSumLinearOperator(*(term._sum_batch(dim) for term in self.linear_ops))
