"""Points as the cells of a rectilinear grid, and the weights that integrate over them."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from gpfda_torch.basis.quadrature import trapezoid_weights
from gpfda_torch.models.common.arrays import as_array

_MOST_ON_ONE_AXIS, _MOST_IN_DEFAULT_GRID = 2000, 10_000
_LEAST_FILL = 0.25  # of the cells, for points to count as a grid with gaps


class Lattice(NamedTuple):
    """The smallest rectilinear grid that holds n points."""

    axes: list[Tensor]  # the distinct values of each column, in ascending order
    places: Tensor  # (n, d): where each point lies on each axis

    @classmethod
    def around(cls, x: Tensor) -> "Lattice":
        """The lattice of `x`, (n, d)."""
        axes, index = zip(*(column.unique(return_inverse=True) for column in x.mT), strict=True)
        return cls(list(axes), torch.stack(index, -1))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes))

    @property
    def fill(self) -> float:
        """The share of the cells that hold a point."""
        return len(self.places.unique(dim=0)) / math.prod(self.shape)

    @property
    def is_grid(self) -> bool:
        """Whether the points are a grid, perhaps with gaps, and not scattered."""
        return self.fill >= _LEAST_FILL

    def fold(self, values: Tensor) -> Tensor:
        """From (..., n) to (..., *shape), with NaN in empty cells."""
        cells = values.new_full((*values.shape[:-1], *self.shape), math.nan)
        cells[..., *self.places.mT] = values
        return cells

    def unfold(self, cells: Tensor) -> Tensor:
        """From (..., *shape) to (..., n)."""
        return cells[..., *self.places.mT]


def axis_weights(axis: Tensor) -> Tensor:
    """Trapezoid weights. An axis with one value is a slice, and is not integrated over."""
    return trapezoid_weights(axis) if len(axis) > 1 else torch.ones_like(axis)


def quadrature_weights(x: Tensor, given: Any = None) -> Tensor:
    """The (n,) weights of an integral over `x`, (n, d): the user's, checked, or else the default.

    On a grid that is the product of the axes' trapezoid rules. Scattered points share the volume
    of their bounding box equally. Repeated points share one weight.

    >>> quadrature_weights(torch.tensor([[0.0, 0], [0, 4], [1, 0], [1, 4], [3, 0], [3, 4]]))
    tensor([1., 1., 3., 3., 2., 2.])
    """
    if given is not None:
        return _checked(x.new_tensor(as_array("weights", given)), len(x))
    lattice = Lattice.around(x)
    _, point, repeats = lattice.places.unique(dim=0, return_inverse=True, return_counts=True)
    rules = [axis_weights(axis) for axis in lattice.axes]
    if lattice.is_grid:
        factors = [rule[index] for rule, index in zip(rules, lattice.places.mT, strict=True)]
        return torch.stack(factors).prod(0) / repeats[point]
    volume = torch.stack([rule.sum() for rule in rules]).prod()
    return volume / len(repeats) / repeats[point].to(x)


def _checked(weights: Tensor, size: int) -> Tensor:
    if weights.shape != (size,):
        raise ValueError(
            f"weights must have shape ({size},), one for each point, not {tuple(weights.shape)}."
        )
    if (bad := ~(weights.isfinite() & (weights >= 0))).any():
        raise ValueError(f"weights must be finite and not negative, but hold {weights[bad][0]}.")
    if not weights.any():
        raise ValueError("weights must not all be zero.")
    return weights


def default_grid(inputs: list[Tensor]) -> Tensor:
    """The distinct points of `inputs`, each (n, d), or even ones if one axis has too many."""
    x = torch.cat(inputs).unique(dim=0)
    if x.size(-1) == 1 and len(x) > _MOST_ON_ONE_AXIS:
        ends = x[0].item(), x[-1].item()
        return torch.linspace(*ends, _MOST_ON_ONE_AXIS, dtype=x.dtype, device=x.device)[:, None]
    if len(x) > _MOST_IN_DEFAULT_GRID:
        raise ValueError(
            f"The {len(x):,} distinct inputs are too many for a default grid, as time grows "
            "with the square of their number. Pass grid=, with a few thousand points."
        )
    # A curve that has them all keeps them in the user's order.
    return next((own for own in inputs if len(own) == len(x) == len(own.unique(dim=0))), x)
