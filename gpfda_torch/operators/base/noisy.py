"""What a structured covariance plus diagonal noise has in common, whatever its solver."""

from __future__ import annotations

from linear_operator.operators import DiagLinearOperator, LinearOperator
from torch import Tensor

from gpfda_torch.operators.base.exact import ExactSumLinearOperator


class NoisyLinearOperator(ExactSumLinearOperator):
    """A symmetric signal plus positive diagonal noise. More noise leaves it of the same type.

    Args:
        signal: The covariance of the latent function, ``(..., n, n)``.
        noise: The noise variances, ``(..., n, n)``.
    """

    def __init__(self, signal: LinearOperator, noise: DiagLinearOperator) -> None:
        super().__init__(signal, noise)
        self.signal, self.noise = signal, noise

    def noise_variances(self) -> Tensor:
        """Return the diagonal of the noise, ``(..., n, 1)``, if all of it is positive."""
        variances = self.noise.diagonal().unsqueeze(-1)
        if not (variances > 0).all():
            raise ValueError(
                f"The noise variance must be positive, but its least value is {variances.min():g}."
            )
        return variances

    def __add__(self, other: Tensor | LinearOperator | float) -> LinearOperator:
        if isinstance(other, DiagLinearOperator):
            return type(self)(self.signal, self.noise + other)
        return super().__add__(other)
