"""Gaussian draws as linear maps of standard normal numbers, so that no root need be stored."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator import to_linear_operator
from linear_operator.operators import DiagLinearOperator, LinearOperator, RootLinearOperator
from torch import Tensor

from gpfda_torch.operators.linalg.cholesky import jittered_cholesky
from gpfda_torch.support.memory import MATRICES_TO_PREDICT, require_room

# Given k, returns ``(..., k, p)`` standard normal numbers that it has not given before.
Normals = Callable[[int], Tensor]


def draw(covariance: LinearOperator, normals: Normals) -> Tensor:
    """Return p draws ``(..., n, p)`` with this covariance, through its structure if it has one."""
    size = covariance.size(-1)
    if isinstance(covariance, LazyEvaluatedKernelTensor):
        if type(covariance) is LazyEvaluatedKernelTensor:  # A structured kernel has a subclass.
            _require_room(covariance)
        covariance = covariance.evaluate_kernel()
    if isinstance(covariance, DiagLinearOperator):
        return deviation(covariance.diagonal()).unsqueeze(-1) * normals(size)
    if isinstance(covariance, RootLinearOperator):
        return covariance.root @ normals(covariance.root.size(-1))
    if hasattr(covariance, "_draw") and (draws := covariance._draw(normals)) is not None:
        return draws
    _require_room(covariance)
    return jittered_cholesky(covariance.to_dense()) @ normals(size)


def draw_on_grid(factors: Sequence[LinearOperator], normals: Normals) -> Tensor:
    """Return draws ``(..., G, p)`` whose covariance is the Kronecker product of ``factors``."""
    first, *others = factors
    if not others:
        return draw(first, normals)
    rest = torch.Size(factor.size(-1) for factor in others).numel()

    def slabs(count: int) -> Tensor:
        """``count`` independent draws over the other axes, one in each row."""
        draws = draw_on_grid(others, lambda k: _fold(normals(k * count), k))
        return draws.unflatten(-1, (count, -1)).transpose(-3, -2).flatten(-2)

    return draw(first, slabs).unflatten(-1, (rest, -1)).flatten(-3, -2)


def _fold(values: Tensor, num_rows: int) -> Tensor:
    return values.unflatten(-2, (num_rows, -1)).flatten(-2)


def deviation(variance: Tensor) -> Tensor:
    """Return the square root, with a finite gradient at zero. A negative variance gives NaN."""
    is_zero = variance == 0
    return variance.masked_fill(is_zero, 1).sqrt().masked_fill(is_zero, 0)


def _require_room(covariance: LinearOperator) -> None:
    matrices = MATRICES_TO_PREDICT * covariance.batch_shape.numel()
    remedy = "Use fewer distinct points, or a NystromKernel on them."
    require_room("A joint draw", covariance.size(-1), matrices, covariance.device, remedy)


class TooFewNormalsError(Exception):
    """A draw takes more numbers than were given."""


def rows_of(values: Tensor) -> Normals:
    """Return a source that hands out the rows of ``values``, ``(..., k, p)``, in turn."""
    used = 0

    def normals(count: int) -> Tensor:
        nonlocal used
        used += count
        if used > values.size(-2):
            raise TooFewNormalsError
        return values[..., used - count : used, :]

    return normals


class SquareRootLinearOperator(LinearOperator):
    """An n x n root of ``covariance``, as ``base_samples`` need. Its last columns may be zero."""

    def __init__(self, covariance: LinearOperator) -> None:
        super().__init__(covariance)
        self.covariance = covariance

    @classmethod
    def of(cls, covariance: LinearOperator) -> SquareRootLinearOperator | None:
        """Return the root, if the structure gives draws from at most n numbers."""
        zeros = torch.zeros(
            *covariance.shape[:-1], 1, dtype=covariance.dtype, device=covariance.device
        )
        try:
            return None if covariance._narrow_draw(rows_of(zeros)) is None else cls(covariance)
        except TooFewNormalsError:
            return None

    def _size(self) -> torch.Size:
        return self.covariance.shape

    def matmul(self, other: Tensor | LinearOperator) -> Tensor | LinearOperator:
        # The default would compute the product once more in the backward pass.
        return self._matmul(other) if isinstance(other, Tensor) else super().matmul(other)

    def _matmul(self, rhs: Tensor) -> Tensor:
        if rhs.dim() == 1:
            return self._matmul(rhs.unsqueeze(-1)).squeeze(-1)
        return self.covariance._narrow_draw(rows_of(rhs))

    def to_dense(self) -> Tensor:
        _require_room(self)
        return self._matmul(torch.eye(self.size(-1), dtype=self.dtype, device=self.device))

    def _transpose_nonbatch(self) -> LinearOperator:
        return to_linear_operator(self.to_dense().mT)
