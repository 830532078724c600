"""A user's GPyTorch kernel as a sum of terms, each a kernel of space times one of time."""

import math
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import torch
from gpytorch.kernels import (
    AdditiveKernel,
    ConstantKernel,
    IndexKernel,
    Kernel,
    ProductKernel,
    ScaleKernel,
)
from torch import Tensor

from gpfda_torch.cube.core.terms import InSpace
from gpfda_torch.inference.likelihood.dense import matrix
from gpfda_torch.kernels import ConvolutionKernel, CPACEKernel, SeparableKernel, WhiteKernel

# From (..., n, d + 1) and (..., m, d + 1) inputs, of which it reads only the sites or only the
# times, to something that broadcasts to (..., n, m).
Factor = Callable[[Tensor, Tensor], Tensor]


class _Term(NamedTuple):
    in_space: tuple[Factor, ...] = ()
    in_time: tuple[Factor, ...] = ()


class _OfSites(Kernel):
    def __init__(self, factors: tuple[Factor, ...]) -> None:
        super().__init__()
        self._factors = factors

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        values = _evaluate(self._factors, *_padded(x1, None if x1 is x2 else x2, 0, 1))
        return values.diagonal(dim1=-2, dim2=-1) if diag else values


class SplitKernel:
    """The `Terms` of a `kernel` on `n_site_columns` and then time. They follow its parameters.

    Raises:
        ValueError: A term is not a product of space and time. The message names it.
    """

    def __init__(self, kernel: Kernel, n_site_columns: int) -> None:
        self._time = n_site_columns
        self._terms = self._split(kernel, "kernel", list(range(n_site_columns + 1)))

    @property
    def in_space(self) -> InSpace:
        return self._in_space

    def in_time(self, times1: Tensor, times2: Tensor | None = None) -> Tensor:
        """The b_j between (..., n) and (..., m) times: (J, ..., n, m). b_0 is zero."""
        x1, x2 = _padded(
            times1[..., None], None if times2 is None else times2[..., None], self._time, 0
        )
        values = [_evaluate(term.in_time, x1, x2) for term in self._terms]
        return torch.stack([torch.zeros_like(values[0]), *values])

    def site_variances(self, sites: Tensor) -> Tensor:
        alone = sites[:, None]
        return self._in_space(alone, alone, sites.dtype)[..., 0, 0]

    def site_kernels(self) -> list[Kernel]:
        """Each a_j, j > 0, as a kernel of the site columns."""
        return [_OfSites(term.in_space) for term in self._terms]

    def _in_space(self, sites1: Tensor, sites2: Tensor, dtype: torch.dtype) -> Tensor:
        x1, x2 = _padded(sites1, None if sites2 is sites1 else sites2, 0, 1)
        return torch.stack([_evaluate(term.in_space, x1, x2).to(dtype) for term in self._terms])

    def _split(self, kernel: Any, name: str, given: list[int], selects: bool = True) -> list[_Term]:
        """The terms of a kernel that is called on the `given` columns.

        `selects` is false under a `ScaleKernel`, which applies its base's `active_dims` itself.
        """
        columns, used = _selected(kernel, name, given, selects), _used(kernel, name, given, selects)
        if self._time not in used or used == {self._time}:
            factor = (partial(_values, kernel, given),)
            return [_Term(in_time=factor) if self._time in used else _Term(factor)]
        if _is(kernel, ScaleKernel):
            terms = self._split(kernel.base_kernel, f"{name}.base_kernel", columns, selects=False)
            return [_times(term, _Term(in_time=(partial(_scale, kernel),))) for term in terms]
        if _is(kernel, AdditiveKernel, ProductKernel, SeparableKernel):
            parts = [
                self._split(part, f"{name}.kernels[{k}]", columns)
                for k, part in enumerate(kernel.kernels)
            ]
            if isinstance(kernel, AdditiveKernel):
                return [term for part in parts for term in part]
            return [_times(*factors) for factors in product(*parts)]
        if _is(kernel, CPACEKernel) and columns.index(self._time) == len(columns) - 1:
            return [
                _Term((partial(_values, score, columns[:-1]),), (partial(_shape, kernel, k),))
                for k, score in enumerate(kernel.score_kernels)
            ]
        if _is(kernel, WhiteKernel):
            in_space = partial(_equal, sorted(used - {self._time}))
            return [_Term((in_space,), (partial(_equal, [self._time]),))]
        raise ValueError(
            f"CubeGP cannot split {name} ({type(kernel).__name__} on columns {sorted(used)}) into "
            f"space and time, which is column {self._time}. Write it with SeparableKernel or "
            "CPACEKernel terms, or use gf.VecchiaGP, which takes any kernel."
        )


def index_columns(kernel: Any, given: list[int], selects: bool = True) -> dict[int, int]:
    """Those of the `given` columns that hold a variable's index, with the number of variables."""
    columns = _selected(kernel, "kernel", given, selects)
    if isinstance(kernel, IndexKernel):
        return {columns[-1]: kernel.covar_factor.size(-2)}
    if isinstance(kernel, ConvolutionKernel):
        return {columns[-1]: kernel.num_outputs}
    if _is(kernel, ScaleKernel):
        return index_columns(kernel.base_kernel, columns, selects=False)
    if _is(kernel, CPACEKernel):
        found = [index_columns(part, columns[:-1]) for part in kernel.score_kernels]
    elif _is(kernel, AdditiveKernel, ProductKernel, SeparableKernel):
        found = [index_columns(part, columns) for part in kernel.kernels]
    else:
        return {}
    return {column: count for part in found for column, count in part.items()}


def _is(kernel: Kernel, *kinds: type) -> bool:
    """Whether it is one of the `kinds`, and not a user's subclass that computes something else."""
    library = type(kernel).forward.__module__.partition(".")[0]
    return isinstance(kernel, kinds) and library in ("gpytorch", "gpfda_torch")


def _selected(kernel: Kernel, name: str, given: list[int], selects: bool) -> list[int]:
    if kernel.active_dims is None or not selects:
        return given
    dims = kernel.active_dims.reshape(-1).tolist()
    if not all(0 <= dim < len(given) for dim in dims):
        raise ValueError(
            f"{name} has active_dims {dims}, but its inputs have {len(given)} columns."
        )
    return [given[dim] for dim in dims]


def _used(kernel: Any, name: str, given: list[int], selects: bool = True) -> set[int]:
    """The columns on which the kernel's values depend."""
    columns = _selected(kernel, name, given, selects)
    if _is(kernel, ConstantKernel):
        return set()
    if _is(kernel, ScaleKernel):
        return _used(kernel.base_kernel, f"{name}.base_kernel", columns, selects=False)
    if _is(kernel, AdditiveKernel, ProductKernel, SeparableKernel):
        parts = enumerate(kernel.kernels)
        return set().union(*(_used(part, f"{name}.kernels[{k}]", columns) for k, part in parts))
    return set(columns)


def _times(*terms: _Term) -> _Term:
    return _Term(*(sum(factors, ()) for factors in zip(*terms, strict=True)))


def _values(kernel: Kernel, columns: list[int], x1: Tensor, x2: Tensor) -> Tensor:
    if type(kernel) is IndexKernel and not kernel.batch_shape:
        # GPyTorch looks the entries up by sparse products, which is many times slower.
        column = _selected(kernel, "kernel", columns, selects=True)[-1]
        between = kernel._eval_covar_matrix()
        return between[x1[..., :, None, column].long(), x2[..., None, :, column].long()]
    return matrix(kernel, x1[..., columns], None if x2 is x1 else x2[..., columns])


def _equal(columns: list[int], x1: Tensor, x2: Tensor) -> Tensor:
    return (x1[..., :, None, columns] == x2[..., None, :, columns]).all(-1).to(x1.dtype)


def _scale(kernel: ScaleKernel, x1: Tensor, x2: Tensor) -> Tensor:
    return kernel.outputscale


def _shape(kernel: CPACEKernel, k: int, x1: Tensor, x2: Tensor) -> Tensor:
    """φ_k(t) φ_k(t')."""
    left = kernel._features(x1)[..., k]
    right = left if x2 is x1 else kernel._features(x2)[..., k]
    return left[..., :, None] * right[..., None, :]


def _evaluate(factors: tuple[Factor, ...], x1: Tensor, x2: Tensor) -> Tensor:
    values = [factor(x1, x2) for factor in factors] or [x1.new_ones(())]
    return math.prod(values[1:], start=values[0]).expand(*x1.shape[:-1], x2.size(-2))


def _padded(x1: Tensor, x2: Tensor | None, before: int, after: int) -> tuple[Tensor, Tensor]:
    """With zeros in the columns that are not read. Without `x2`, one tensor twice."""
    left = torch.nn.functional.pad(x1, (before, after))
    return left, left if x2 is None else torch.nn.functional.pad(x2, (before, after))
