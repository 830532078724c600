"""Coordinates in which a loss is, near its minimum, a round bowl."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from .coordinates import Coordinates
from .whitened import Curvature

_STEP = 1e-3


def curvature_of(loss: Callable[[], Tensor], model: nn.Module, least: float) -> Curvature:
    """The Hessian of `loss` in the raw parameters, with no eigenvalue below `least`.

    It comes from differences of the gradient, because the structured solvers have no second
    derivatives. The parameters must be few, and none may be under a softplus.
    """
    coordinates = Coordinates(model)
    centre = coordinates.point()
    steps = _STEP * torch.eye(len(centre), dtype=centre.dtype, device=centre.device)
    slopes = [coordinates.value_and_slope(loss, at)[1] for at in (*(centre + steps), centre)]
    hessian = (torch.stack(slopes[:-1]) - slopes[-1]) / _STEP
    values, vectors = torch.linalg.eigh((hessian + hessian.mT).nan_to_num(0, 0, 0) / 2)
    return Curvature(coordinates.parameters, (vectors * values.clamp_min(least)) @ vectors.mT)
