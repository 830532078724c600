"""A model's parameters as one vector in which a unit step means about the same everywhere.

Parameters stay in the user's units. Only the optimiser sees these coordinates, which is what makes
a fit independent of those units.
"""

import math
from collections.abc import Callable, Mapping

import torch
from gpytorch.constraints import Interval
from gpytorch.utils.transforms import inv_softplus
from torch import Tensor, nn
from torch.nn.functional import softplus

_REACH = 25.0  # how far a logarithm may move from its start, which keeps clear of overflow


def constraint_on(module: nn.Module, name: str) -> Interval | None:
    """The constraint that `module` has on its own parameter `name`."""
    return getattr(module, f"{name}_constraint", None)


class Coordinates:
    """The trainable parameters of `module`.

    Args:
        module: Its parameters under a softplus, as GPyTorch keeps positive ones, are represented
            by the logarithm of their value.
        units: The size of a unit step in a parameter, or in its logarithm. By default it is one.
        floors: The least value of a positive parameter.
    """

    def __init__(
        self,
        module: nn.Module,
        units: Mapping[Tensor, Tensor] | None = None,
        floors: Mapping[Tensor, float] | None = None,
    ) -> None:
        positive = {
            parameter: _is_softplus(constraint_on(part, name))
            for part in module.modules()
            for name, parameter in part.named_parameters(recurse=False)
            if parameter.requires_grad and parameter.numel()
        }
        self.parameters: list[Tensor] = list(positive)
        self._is_log = self.spread({p: float(log) for p, log in positive.items()}, 0.0).bool()
        self._unit = self.spread(units or {}, 1.0)
        start = self.point()
        reach = torch.full_like(start, math.inf).masked_fill(self._is_log, _REACH) / self._unit
        floor = self.spread(floors or {}, 0.0).log().where(self._is_log, -math.inf) / self._unit
        self.bounds = torch.maximum(start - reach, floor.minimum(start)), start + reach

    def spread(self, values: Mapping[Tensor, Tensor | float], default: float) -> Tensor:
        """Lay out a value for each parameter as a vector like `point`."""
        return _flat([torch.zeros_like(p) + values.get(p, default) for p in self.parameters])

    def point(self) -> Tensor:
        """Where the parameters are now, (p,)."""
        raw = _flat(self.parameters)
        return torch.where(self._is_log, softplus(raw).log(), raw) / self._unit

    def move_to(self, point: Tensor) -> None:
        """Set the parameters."""
        with torch.no_grad():
            scaled = point * self._unit
            raw = torch.where(self._is_log, inv_softplus(scaled.exp()), scaled)
            parts = raw.split([p.numel() for p in self.parameters]) if len(raw) else ()
            for parameter, part in zip(self.parameters, parts, strict=True):
                parameter.copy_(part.view_as(parameter))

    def value_and_gradient(
        self, loss: Callable[[], Tensor], point: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Move to `point`, and return the loss, (1,), and its gradient in these coordinates."""
        self.move_to(point)
        with torch.enable_grad():
            value = loss()
        if not value.requires_grad:
            return value.reshape(1), torch.zeros_like(point)
        gradients = torch.autograd.grad(value, self.parameters, materialize_grads=True)
        raw = _flat(self.parameters)
        stretch = torch.where(self._is_log, softplus(raw) / raw.sigmoid(), 1) * self._unit
        return value.detach().reshape(1), _flat(list(gradients)) * stretch


def _flat(tensors: list[Tensor]) -> Tensor:
    if not tensors:
        return torch.zeros(0, device="cpu")
    return torch.cat([tensor.detach().reshape(-1) for tensor in tensors])


def _is_softplus(constraint: Interval | None) -> bool:
    if constraint is None or not constraint.upper_bound.isinf().all():
        return False
    return constraint._transform is softplus or isinstance(constraint._transform, nn.Softplus)
