"""A sum of covariances, with and without noise, as linear operators."""

from __future__ import annotations

from functools import cached_property
from typing import Any

from linear_operator.operators import DiagLinearOperator, LinearOperator
from torch import Tensor

from gpfda_torch.operators.base.exact import ExactSumLinearOperator
from gpfda_torch.operators.base.guards import warn_of_stock_iterations
from gpfda_torch.operators.base.noisy import NoisyLinearOperator
from gpfda_torch.operators.sum.routes import factorise
from gpfda_torch.operators.sum.systems import System


class TermsLinearOperator(ExactSumLinearOperator):
    """A sum of independent covariances, each a ``SitewiseLinearOperator``, kept apart."""

    def _matmul(self, rhs: Tensor) -> Tensor:
        warn_of_stock_iterations()
        return super()._matmul(rhs)

    def _mul_matrix(self, other: LinearOperator) -> LinearOperator:
        # A batch of output scales on an unbatched kernel arrives here.
        if other.matrix_shape == (1, 1):
            return self._mul_constant(other.to_dense()[..., 0, 0])
        return super()._mul_matrix(other)

    def _getitem(self, row_index: Any, col_index: Any, *batch_indices: Any) -> LinearOperator:
        terms = (term._getitem(row_index, col_index, *batch_indices) for term in self.linear_ops)
        return TermsLinearOperator(*terms)

    def __add__(self, other: Tensor | LinearOperator | float) -> LinearOperator:
        if isinstance(other, DiagLinearOperator):
            return NoisyTermsLinearOperator(self, other)
        return super().__add__(other)


class NoisyTermsLinearOperator(NoisyLinearOperator):
    """A :class:`TermsLinearOperator` plus noise. A row with infinite noise counts for nothing."""

    def factorise(self) -> System:
        """Return a new factorisation."""
        return factorise(self.signal.linear_ops, self.noise_variances())

    @cached_property
    def system(self) -> System:
        """The factorisation that predictions share."""
        return self.factorise()

    def _exact_solve(self, rhs: Tensor) -> Tensor:
        return self.factorise().solve(rhs)

    def _exact_inv_quad_logdet(self, rhs: Tensor) -> tuple[Tensor, Tensor]:
        system = self.factorise()
        return system.inv_quad(rhs), system.logdet()
