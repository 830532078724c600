"""Operators that stay exact above the size at which linear_operator turns to iterations."""

from __future__ import annotations

from functools import reduce

import torch
from gpytorch import settings
from linear_operator import to_linear_operator
from linear_operator.operators import (
    DiagLinearOperator,
    LinearOperator,
    RootLinearOperator,
    SumLinearOperator,
    ZeroLinearOperator,
)
from linear_operator.operators.linear_operator_representation_tree import (
    LinearOperatorRepresentationTree,
)
from torch import Tensor

from gpfda_torch.operators.base.draws import Normals, SquareRootLinearOperator, draw
from gpfda_torch.operators.base.guards import warn_of_lanczos_root
from gpfda_torch.operators.linalg.cholesky import cholesky_logdet


class ExactLinearOperator(LinearOperator):
    """A base class whose solves, determinants and roots use a dense Cholesky factor at any size.

    A subclass with a cheaper exact route overrides ``_exact_solve`` and ``_exact_inv_quad_logdet``,
    and for draws ``_draw``.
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

    def _draw(self, normals: Normals) -> Tensor | None:
        """Return draws ``(..., n, p)``, or None, having used no normals, if they must be dense."""
        return None

    def _narrow_draw(self, normals: Normals) -> Tensor | None:
        """The same, from as few normals as can be, since ``base_samples`` hold only n."""
        return None

    def joined(self, train: LinearOperator, cross: LinearOperator) -> LinearOperator | None:
        """Return the covariance of the rows of ``train`` and then these, if it keeps a structure.

        ``cross`` is the covariance of these rows with those, from the same kernel.
        """
        return None

    @property
    def _is_covariance(self) -> bool:
        """Whether the operator, if symmetric, is known to be positive semi-definite."""
        return True

    def zero_mean_mvn_samples(self, num_samples: int) -> Tensor:
        def normals(count: int) -> Tensor:
            shape = (*self.batch_shape, count, num_samples)
            return torch.randn(shape, dtype=self.dtype, device=self.device)

        draws = self._draw(normals) if self.size(-1) and self._is_covariance else None
        if draws is None:
            return super().zero_mean_mvn_samples(num_samples)
        return draws.movedim(-1, 0).contiguous()

    def root_decomposition(self, method: str | None = None) -> LinearOperator:
        is_large = self.size(-1) > settings.max_cholesky_size.value()
        if method is None and is_large and (root := SquareRootLinearOperator.of(self)) is not None:
            return RootLinearOperator(root)
        return super().root_decomposition(method=method)

    def representation_tree(self) -> LinearOperatorRepresentationTree:
        warn_of_lanczos_root(exempt=ExactLinearOperator)
        return super().representation_tree()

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

    @property
    def _is_covariance(self) -> bool:
        return all(map(_is_covariance, self.linear_ops))

    def _draw(self, normals: Normals) -> Tensor | None:
        structured = [term for term in self.linear_ops if not isinstance(term, DiagLinearOperator)]
        if not self._is_covariance:
            return None
        # A dense term is better factorised with the noise, which keeps it positive definite.
        if len(structured) == 1 and isinstance(structured[0], ExactLinearOperator):
            total = structured[0]._draw(normals)
            rest = (term for term in self.linear_ops if term is not structured[0])
            return None if total is None else sum((draw(term, normals) for term in rest), total)
        return reduce(torch.add, (draw(term, normals) for term in self.linear_ops))

    def joined(self, train: LinearOperator, cross: LinearOperator) -> LinearOperator | None:
        if not all(isinstance(term, ExactLinearOperator) for term in self.linear_ops):
            return None
        blocks = zip(self.linear_ops, train.linear_ops, cross.linear_ops, strict=True)
        terms = [own.joined(*others) for own, *others in blocks]
        return None if any(term is None for term in terms) else ExactSumLinearOperator(*terms)

    def _sum_batch(self, dim: int) -> LinearOperator:
        return ExactSumLinearOperator(*(term._sum_batch(dim) for term in self.linear_ops))


def _is_covariance(term: LinearOperator) -> bool:
    if isinstance(term, DiagLinearOperator):
        return bool((term.diagonal() >= 0).all())
    if isinstance(term, ExactLinearOperator):
        return term._is_covariance
    return isinstance(term, RootLinearOperator)
