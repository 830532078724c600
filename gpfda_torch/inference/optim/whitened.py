"""Coordinates in which a known curvature of the loss becomes the identity."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import torch
from torch import Tensor, nn

from gpfda_torch.inference.optim.coordinates import Coordinates


class Curvature(NamedTuple):
    """A positive definite approximate Hessian of the loss in some unconstrained parameters."""

    parameters: list[Tensor]
    matrix: Tensor  # (p, p), for the parameters flattened and laid end to end


class WhitenedCoordinates(Coordinates):
    """`Coordinates` in which the parameters θ of `curvature`, L L', are replaced by L' θ.

    Penalised spline coefficients differ in curvature by many orders of magnitude, and not along
    their own axes, so no choice of units would do.
    """

    def __init__(
        self,
        module: nn.Module,
        units: Mapping[Tensor, Tensor],
        floors: Mapping[Tensor, float],
        curvature: Curvature,
    ) -> None:
        self._root = torch.linalg.cholesky(curvature.matrix)
        self._places: Tensor | None = None
        super().__init__(module, units, floors)
        sizes = [parameter.numel() for parameter in self.parameters]
        places = torch.arange(sum(sizes), device=self._root.device).split(sizes)
        place_of = dict(zip(self.parameters, places, strict=True))
        self._places = torch.cat([place_of[parameter] for parameter in curvature.parameters])

    def point(self) -> Tensor:
        return self._mapped(super().point(), lambda part: self._root.mT @ part)

    def move_to(self, point: Tensor) -> None:
        super().move_to(self._mapped(point.detach(), lambda part: self._solve(part, upper=True)))

    def value_and_gradient(
        self, loss: Callable[[], Tensor], point: Tensor
    ) -> tuple[Tensor, Tensor]:
        value, gradient = super().value_and_gradient(loss, point)
        return value, self._mapped(gradient, lambda part: self._solve(part, upper=False))

    def _solve(self, part: Tensor, upper: bool) -> Tensor:
        factor = self._root.mT if upper else self._root
        return torch.linalg.solve_triangular(factor, part, upper=upper)

    def _mapped(self, vector: Tensor, function: Callable[[Tensor], Tensor]) -> Tensor:
        if self._places is None:  # the base class is finding its bounds, and these have none
            return vector
        return vector.index_copy(0, self._places, function(vector[self._places, None])[:, 0])
