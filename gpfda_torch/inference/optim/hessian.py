"""The curvature of a loss, from differences of its gradient."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from gpfda_torch.inference.optim.coordinates import Coordinates
from gpfda_torch.inference.optim.whitened import Curvature

_STEP = 1e-3


def hessian_of(loss: Callable[[], Tensor], coordinates: Coordinates, least: float) -> Tensor:
    """The Hessian of `loss` at the present values, (p, p), with no eigenvalue below `least`.

    It comes from differences of the gradient, because the structured solvers have no second
    derivatives. So the parameters must be few.
    """
    centre = coordinates.point()
    steps = _STEP * torch.eye(len(centre), dtype=centre.dtype, device=centre.device)
    gradients = [coordinates.value_and_gradient(loss, at)[1] for at in (*(centre + steps), centre)]
    hessian = (torch.stack(gradients[:-1]) - gradients[-1]) / _STEP
    values, vectors = torch.linalg.eigh((hessian + hessian.mT).nan_to_num(0, 0, 0) / 2)
    return (vectors * values.clamp_min(least)) @ vectors.mT


def curvature_of(loss: Callable[[], Tensor], model: nn.Module, least: float) -> Curvature:
    """`hessian_of` in the raw parameters, none of which may be under a softplus."""
    coordinates = Coordinates(model)
    return Curvature(coordinates.parameters, hessian_of(loss, coordinates, least))
