"""Sines and cosines."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from gpfda_torch.basis.interval import Basis


class FourierBasis(Basis):
    r"""The functions :math:`1, \sqrt2 \sin 2\pi u, \sqrt2 \cos 2\pi u, \sqrt2 \sin 4\pi u, \dots`

    Here u runs from 0 to 1 over the domain, and the functions repeat outside it. They are
    orthogonal, each with a mean square of one.

    Args:
        domain: One period, ``(lower, upper)``.
        size: The number of functions, which is odd: the constant, and two for each harmonic.

    Example:
        >>> import torch
        >>> FourierBasis((0, 360), size=3)(torch.tensor([45.0, 405.0]))
        tensor([[1., 1., 1.],
                [1., 1., 1.]])
    """

    def __init__(self, domain: tuple[float, float], size: int) -> None:
        super().__init__(domain, size, periodic=True)
        if size % 2 == 0:
            raise ValueError(f"size must be odd, to pair each sine with its cosine, not {size}.")

    def __repr__(self) -> str:
        return f"FourierBasis({self.domain}, size={self.size})"

    def _on_unit_interval(self, u: Tensor, derivative: int) -> Tensor:
        frequency = math.tau * torch.arange(1, self.size // 2 + 1, dtype=u.dtype, device=u.device)
        phase = frequency * u[..., None] + derivative * math.pi / 2
        amplitude = math.sqrt(2) * frequency**derivative
        waves = torch.stack([amplitude * phase.sin(), amplitude * phase.cos()], dim=-1)
        return pad(waves.flatten(-2), (1, 0), value=float(derivative == 0))

    def _exact_rule(self) -> tuple[Tensor, Tensor]:
        nodes = torch.arange(self.size, dtype=torch.float64, device="cpu") / self.size
        return nodes, torch.full_like(nodes, 1 / self.size)

    def _coefficients_of_one(self) -> Tensor:
        return pad(torch.ones(1), (0, self.size - 1))
