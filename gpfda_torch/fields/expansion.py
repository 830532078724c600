"""Functions expanded in a basis: the trainable part of spline fields and of basis means."""

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from gpfda_torch.basis.interval import Basis
from gpfda_torch.basis.tensor_product import TensorProductBasis
from gpfda_torch.fields.penalty import Penalised, penalise
from gpfda_torch.support.checks import checked_count

Bases = Basis | Sequence[Basis]


class Expansion(Penalised):
    """K functions ``B(x) @ coefficients`` that start at the constants `start`, (*batch, K)."""

    def __init__(
        self, basis: TensorProductBasis, start: Tensor, penalty: float, derivative: int
    ) -> None:
        super().__init__()
        self.basis = basis
        self.derivative = checked_count("derivative", derivative, least=0)
        one = basis.coefficients_of_one().to(start)
        self.coefficients = torch.nn.Parameter(one[:, None] * start[..., None, :])
        penalise(self, penalty, Expansion.roughness)
        if penalty:
            self.roughness()  # A derivative that the basis lacks should fail now, not in training.

    def forward(self, x: Tensor) -> Tensor:
        """From ``(..., n, d)`` to ``(..., n, K)``."""
        return self.basis(x) @ self.coefficients.to(x.dtype)

    def roughness(self) -> Tensor:
        """Return the integrated squared derivative on the unit cube, summed over axes and K."""
        # As a sum of squares it stays near zero for a large constant, where c'Pc would not.
        return (self._root.to(self.coefficients) @ self.coefficients).square().sum((-2, -1))

    @cached_property
    def _root(self) -> Tensor:
        # Not a buffer, which a cast to float32 and back would leave rounded.
        with torch.inference_mode(False):
            return self.basis.unit_penalty_root(self.derivative)

    def extra_repr(self) -> str:
        return repr(self.basis)
