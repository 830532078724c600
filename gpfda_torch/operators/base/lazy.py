"""An unevaluated kernel matrix that leaves its draws to the structured operator behind it.

GPyTorch's own would take a Lanczos root above 800 rows, with too little variance.
"""

from __future__ import annotations

from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator.operators import AddedDiagLinearOperator, DiagLinearOperator, LinearOperator
from torch import Tensor

from gpfda_torch.operators.base.exact import ExactLinearOperator


class _DrawsWhenEvaluated(LinearOperator):
    def _evaluated(self) -> LinearOperator:
        evaluated = self.evaluate_kernel()
        return evaluated if isinstance(evaluated, ExactLinearOperator) else super()

    def zero_mean_mvn_samples(self, num_samples: int) -> Tensor:
        return self._evaluated().zero_mean_mvn_samples(num_samples)

    def root_decomposition(self, method: str | None = None) -> LinearOperator:
        return self._evaluated().root_decomposition(method=method)

    def _mul_constant(self, other: Tensor | float) -> LinearOperator:
        return self._evaluated()._mul_constant(other)


class LazyStructuredTensor(_DrawsWhenEvaluated, LazyEvaluatedKernelTensor):
    """What a structured kernel returns while ``lazily_evaluate_kernels`` is on."""

    def add_diagonal(self, diag: Tensor) -> LinearOperator:
        return _LazyNoisyTensor(*super().add_diagonal(diag).linear_ops)

    def __add__(self, other: Tensor | LinearOperator | float) -> LinearOperator:
        if isinstance(other, DiagLinearOperator):
            return _LazyNoisyTensor(self, other)
        return super().__add__(other)


class _LazyNoisyTensor(_DrawsWhenEvaluated, AddedDiagLinearOperator):
    """The same with noise."""

    def repeat(self, *sizes: int) -> LinearOperator:
        # `log_prob` repeats the covariance for a batch of targets before it evaluates the kernel.
        return self._evaluated().repeat(*sizes)


def with_structured_draws(result: Tensor | LinearOperator) -> Tensor | LinearOperator:
    """Return the result of calling a kernel, as a :class:`LazyStructuredTensor` if it is lazy."""
    if isinstance(result, Tensor) or type(result) is not LazyEvaluatedKernelTensor:
        return result
    return LazyStructuredTensor(result.x1, result.x2, kernel=result.kernel, **result.params)
