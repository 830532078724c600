"""The parts of `core.matern`'s (1 + r) exp(-r), for a vector of sites at a time."""

import math
from typing import Any

from numpy.typing import NDArray

from gpfda_torch.cube.compiled.jit import inner
from gpfda_torch.cube.compiled.simd import entry, exp2, load, minimum, sqrt, zeros
from gpfda_torch.cube.core.matern import FARTHEST

_TO_BASE_2 = -math.log2(math.e)


@inner
def squared_distance(places: NDArray, n_axes: int, site: int, first: int) -> Any:
    """From one site to a vector of them. The `places` have a row for each axis."""
    squares = zeros(places)
    for axis in range(n_axes):
        step = load(places, axis, first) - entry(places, axis, site)
        squares += step * step
    return squares


@inner
def distance(places: NDArray, n_axes: int, site: int, first: int) -> Any:
    """r, among `places` that are scaled to a range, and finite."""
    return minimum(sqrt(squared_distance(places, n_axes, site, first)), FARTHEST)


@inner
def decay(r: Any) -> Any:
    """exp(-r)."""
    return exp2(r * _TO_BASE_2)
