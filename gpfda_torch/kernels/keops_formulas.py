"""A kernel, and any sum or product of kernels, as one formula in the features of two points."""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce

import torch
from gpytorch import kernels
from gpytorch.kernels import Kernel
from torch import Tensor

from gpfda_torch.kernels.base import declared_type
from gpfda_torch.kernels.correlations import has_closed_form, matern, powered_exponential
from gpfda_torch.kernels.cpace import CPACEKernel
from gpfda_torch.kernels.input_functions import coordinates
from gpfda_torch.kernels.matern import GeneralMaternKernel
from gpfda_torch.kernels.nonstationary import NonstationaryKernel
from gpfda_torch.kernels.pairwise import Column, PairwiseKernel, Point
from gpfda_torch.kernels.separable import SeparableKernel
from gpfda_torch.kernels.stationary import StationaryKernel
from gpfda_torch.kernels.sum import ExactProductKernel, SumKernel
from gpfda_torch.kernels.varying_scale import VaryingScaleKernel
from gpfda_torch.kernels.white import WhiteKernel
from gpfda_torch.operators.keops.reductions import Elementwise

# KeOps writes a shared term out at each use, so the factorisation's formula grows exponentially.
_MOST_NONSTATIONARY_DIMS = 3


class NoFormulaError(ValueError):
    """The kernel cannot be written in KeOps's operations."""


@dataclass(frozen=True)
class Formula:
    """``k(x, x') = function(features of x, features of x')``, with features ``(..., n, k)``."""

    features: Tensor
    function: Elementwise

    def submatrix(self, left: Tensor, right: Tensor, parameters: Tensor) -> Tensor:
        """Return the matrix between two sets of features, in torch. They hold all parameters."""
        rows = left.movedim(-1, 0).contiguous().unsqueeze(-1)
        columns = right.movedim(-1, 0).contiguous().unsqueeze(-2)
        return self.function(rows.unbind(), columns.unbind())


def formula_of(kernel: Kernel, x: Tensor) -> Formula:
    """Return the formula of ``kernel`` with the features of ``x``, or raise `NoFormulaError`."""
    if kernel.active_dims is not None:
        x = x.index_select(-1, kernel.active_dims.reshape(-1))
    return _on_own_columns(kernel, x)


def _on_own_columns(kernel: Kernel, x: Tensor) -> Formula:
    if isinstance(kernel, PairwiseKernel):
        _check_closed_form(kernel, x)
        return _grouped(kernel._formula, kernel._features(x))
    # Exact types, because a subclass such as RBFKernelGrad is another function.
    match declared_type(kernel):
        case kernels.RBFKernel:
            return _radial(kernel, x, lambda square: powered_exponential(square * 0.5, 2))
        case kernels.MaternKernel:
            return _radial(kernel, x, partial(matern, nu=kernel.nu))
        case kernels.ScaleKernel:
            # It has taken over its base kernel's active_dims.
            root = kernel.outputscale.sqrt()[..., None]
            return _scaled(_on_own_columns(kernel.base_kernel, x), root)
        case kind if kind in (kernels.AdditiveKernel, SumKernel):
            return _combined(operator.add, [formula_of(part, x) for part in kernel.kernels])
        case kind if kind in (kernels.ProductKernel, ExactProductKernel, SeparableKernel):
            return _combined(operator.mul, [formula_of(part, x) for part in kernel.kernels])
        case kind if kind is VaryingScaleKernel:
            return _scaled(formula_of(kernel.base_kernel, x), kernel._scale(x))
        case kind if kind is CPACEKernel:
            eigenfunctions = kernel._features(x).unbind(-1)
            scores = [formula_of(part, x[..., :-1]) for part in kernel.score_kernels]
            return _combined(operator.add, list(map(_scaled, scores, eigenfunctions)))
        case kind if kind is WhiteKernel:
            return Formula(x.detach(), _equal)
    raise NoFormulaError(f"{type(kernel).__name__} has no KeOps formula")


def _check_closed_form(kernel: PairwiseKernel, x: Tensor) -> None:
    is_matern = isinstance(kernel, GeneralMaternKernel)
    if isinstance(kernel, NonstationaryKernel):
        is_matern = kernel.correlation == "matern"
        if (size := coordinates(x, kernel.num_dims).size(-1)) > _MOST_NONSTATIONARY_DIMS:
            raise NoFormulaError(
                f"NonstationaryKernel has a KeOps formula in up to {_MOST_NONSTATIONARY_DIMS} "
                f"dimensions, not {size}"
            )
    if is_matern and (isinstance(kernel.nu, Tensor) or not has_closed_form(kernel.nu)):
        found = "a learned nu" if isinstance(kernel.nu, Tensor) else f"nu={kernel.nu}"
        raise NoFormulaError(
            f"{type(kernel).__name__} has a KeOps formula for a fixed nu of 0.5, 1.5, ..., 10.5, "
            f"not for {found}"
        )


def _grouped(function: Callable[[Point, Point], Column], groups: Sequence[Tensor]) -> Formula:
    """Lay groups of features side by side, for a function that wants them apart again."""
    sizes = [group.size(-1) for group in groups]

    def split(columns: Sequence[Column]) -> Point:
        remaining = iter(columns)
        return [[next(remaining) for _ in range(size)] for size in sizes]

    shape = torch.broadcast_shapes(*(group.shape[:-1] for group in groups))
    features = torch.cat([group.expand(*shape, -1) for group in groups], dim=-1)
    return Formula(features, lambda left, right: function(split(left), split(right)))


def _combined(operation: Callable[[Column, Column], Column], parts: Sequence[Formula]) -> Formula:
    functions = [part.function for part in parts]

    def function(left: Point, right: Point) -> Column:
        return reduce(operation, map(operator.call, functions, left, right))

    return _grouped(function, [part.features for part in parts])


def _scaled(formula: Formula, deviation: Tensor) -> Formula:
    """Multiply by a number for each point, ``(..., n)``, on both sides."""
    outer = Formula(deviation.unsqueeze(-1), lambda left, right: left[0] * right[0])
    return _combined(operator.mul, [outer, formula])


def _radial(kernel: Kernel, x: Tensor, correlation: Callable[[Column], Column]) -> Formula:
    def function(left: Point, right: Point) -> Column:
        return correlation(reduce(operator.add, StationaryKernel._squared_steps(left, right)))

    return _grouped(function, StationaryKernel._features(kernel, x))


def _equal(left: Sequence[Column], right: Sequence[Column]) -> Column:
    steps = [(a - b).abs() for a, b in zip(left, right, strict=True)]
    return 1 - reduce(operator.add, steps).sign()
