"""Correlation as a function of squared distance.

All are one at zero distance, with a finite gradient there. The closed forms use only elementwise
methods that KeOps' LazyTensors have too.
"""

import math

from torch import Tensor

from gpfda_torch.kernels.bessel import general_matern

# Distances are kept above the square root of this, so gradients stay finite in float32 too.
_TINY = 1e-30
_HIGHEST_CLOSED_FORM = 10.5


def matern(squared_distance: Tensor, nu: float | Tensor) -> Tensor:
    r""":math:`2^{1-\nu} z^\nu K_\nu(z) / \Gamma(\nu)` at :math:`z = \sqrt{2 \nu} \, r`.

    A tensor ``nu`` broadcasts against the distances, and receives a gradient.

    >>> import torch
    >>> matern(torch.tensor([0.0, 1.0]), 0.5), matern(torch.tensor([0.0, 1.0]), 1.0)
    (tensor([1.0000, 0.3679]), tensor([1.0000, 0.4443]))
    """
    if isinstance(nu, Tensor) or not has_closed_form(nu):
        return general_matern(squared_distance, nu)
    # Beyond the upper bound the result is zero, and the polynomial could overflow.
    z = (2 * nu * squared_distance).clamp(_TINY, 1e6).sqrt()
    degree = int(nu)
    if degree == 0:
        return (-z).exp()
    polynomial = 1 + z * (2 / (degree * (degree + 1)))
    for k in range(degree - 1, 0, -1):
        polynomial = 1 + polynomial * z * (2 * (degree - k + 1) / (k * (2 * degree - k + 1)))
    return polynomial * (-z).exp()


def has_closed_form(nu: float) -> bool:
    """Whether `matern` is a short polynomial times an exponential."""
    return nu % 1 == 0.5 and 0 < nu <= _HIGHEST_CLOSED_FORM


def powered_exponential(squared_distance: Tensor, gamma: float) -> Tensor:
    r""":math:`\exp(-r^\gamma)`.

    >>> import torch
    >>> powered_exponential(torch.tensor([0.0, 4.0]), 1.0)
    tensor([1.0000, 0.1353])
    """
    return (-distance_power(squared_distance, gamma)).exp()


def distance_power(squared_distance: Tensor, gamma: float) -> Tensor:
    r""":math:`r^\gamma`."""
    if gamma == 2:
        return squared_distance
    if gamma == 1:
        return squared_distance.sign() * (squared_distance.abs() + _TINY).sqrt()
    return any_distance_power(squared_distance, gamma)


def any_distance_power(squared_distance: Tensor, gamma: float | Tensor) -> Tensor:
    """The same without the short cuts, so that ``gamma`` may be learned."""
    # KeOps computes `**` in single precision, whatever the dtype.
    power = ((squared_distance.abs() + _TINY).log() * (gamma * 0.5)).exp()
    # A small power of a tiny number is far from zero, hence the sign.
    return squared_distance.sign() * power


def wendland(squared_distance: Tensor, smoothness: int, num_dims: int) -> Tensor:
    """The polynomial of least degree on r < 1 that is valid in ``num_dims`` dimensions.

    >>> import torch
    >>> wendland(torch.tensor([0.0, 0.25, 4.0]), smoothness=0, num_dims=2)
    tensor([1.0000, 0.2500, 0.0000])
    """
    r = squared_distance.clamp(_TINY, 1.0).sqrt()
    power = num_dims // 2 + 2 * smoothness + 1
    if smoothness == 0:
        return (1 - r) ** power
    curvature = (power**2 - 1) / 3 if smoothness == 2 else 0
    return (1 - r) ** power * (1 + r * (power + curvature * r))


def checked_nu(nu: float) -> float:
    """The Matérn smoothness as a float, if it is valid."""
    if not 0 < nu < math.inf:
        raise ValueError(f"nu must be positive and finite, not {nu}.")
    return float(nu)


def checked_gamma(gamma: float) -> float:
    """The exponent as a float, if it gives a positive definite kernel."""
    if not 0 < gamma <= 2:
        raise ValueError(f"gamma must be in (0, 2], not {gamma}.")
    return float(gamma)
