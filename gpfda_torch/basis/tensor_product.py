"""Bases in several dimensions, as products of bases on intervals."""

from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor

from gpfda_torch.basis.interval import Basis


class TensorProductBasis:
    """All products of one function from each of d bases. The last factor's index runs fastest.

    Each axis behaves outside its domain as its own basis does.

    >>> from gpfda_torch.basis import BSplineBasis
    >>> line = BSplineBasis((0, 1), size=2, order=2)
    >>> TensorProductBasis([line, line])(torch.tensor([0.25, 1.0]))
    tensor([0.0000, 0.7500, 0.0000, 0.2500])
    """

    def __init__(self, factors: Basis | Sequence[Basis]) -> None:
        self.factors = tuple(factors) if isinstance(factors, Sequence) else (factors,)
        if not self.factors or not all(isinstance(factor, Basis) for factor in self.factors):
            raise TypeError(
                "basis must be a BSplineBasis, a FourierBasis, or a list of them with one for "
                f"each axis, not {factors!r}."
            )

    def __repr__(self) -> str:
        return " × ".join(map(repr, self.factors))

    def __call__(self, x: Tensor) -> Tensor:
        """From ``(..., d)`` to ``(..., size)``, where size is the product of the factors' sizes."""
        if x.shape[-1:] != (len(self.factors),):
            raise ValueError(
                f"The basis has {len(self.factors)} axes, but the inputs have shape "
                f"{tuple(x.shape)}."
            )
        values = [factor(x[..., axis]) for axis, factor in enumerate(self.factors)]
        return reduce(lambda a, b: (a[..., :, None] * b[..., None, :]).flatten(-2), values)

    def penalties(self, derivative: int = 2) -> list[Tensor]:
        """Return for each axis the matrix of the integrated squared derivative along it."""
        return [
            _kron([f.penalty(m) for f, m in zip(self.factors, orders, strict=True)])
            for orders in self._along_each_axis(derivative)
        ]

    def unit_penalty_root(self, derivative: int) -> Tensor:
        """Return an R for which R'R is the sum of the penalties on the unit cube."""
        roots = [
            _kron([f._unit_penalty_root(m) for f, m in zip(self.factors, orders, strict=True)])
            for orders in self._along_each_axis(derivative)
        ]
        return torch.cat(roots)

    def coefficients_of_one(self) -> Tensor:
        """Return the ``(size,)`` coefficients of the constant function 1."""
        return _kron([factor._coefficients_of_one() for factor in self.factors])

    def _along_each_axis(self, derivative: int) -> list[list[int]]:
        axes = range(len(self.factors))
        return [[derivative if other == axis else 0 for other in axes] for axis in axes]


def _kron(factors: list[Tensor]) -> Tensor:
    return reduce(torch.kron, [factor.contiguous() for factor in factors])
