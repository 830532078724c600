"""The twin of the sum of waves in `draws.features.matern_draws`."""

import math

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from gpfda_torch.cube.compiled.algebra import multiply
from gpfda_torch.cube.compiled.jit import as_array, kernel
from gpfda_torch.cube.compiled.simd import cos_turns, entry, lanes, load, scratch, store, zeros

_SITES_AT_ONCE = 32


def sum_of_waves(sites: Tensor, frequencies: Tensor, phases: Tensor, amplitudes: Tensor) -> Tensor:
    """cos(sites @ frequencies + phases) @ amplitudes, (N, m), in float32."""
    (n_waves, m), f32 = amplitudes.shape, np.float32
    turns = as_array(torch.vstack([frequencies, phases]).T / (2 * math.pi))
    places, heights = (
        scratch(f32, sites.size(1), len(sites) + _SITES_AT_ONCE),
        scratch(f32, n_waves, m),
    )
    places[: sites.size(1), : len(sites)], heights[:n_waves, :m] = (
        as_array(sites).T,
        as_array(amplitudes),
    )
    work = scratch(f32, n_waves, _SITES_AT_ONCE), scratch(f32, _SITES_AT_ONCE, m)
    _sum(places, turns, heights, *work, out := np.empty((len(sites), m), f32))
    return torch.from_numpy(out)


@kernel
def _sum(
    places: NDArray, turns: NDArray, heights: NDArray, waves: NDArray, sums: NDArray, out: NDArray
) -> None:
    n_waves, d = len(turns), turns.shape[1] - 1
    for first in range(0, len(out), _SITES_AT_ONCE):
        for wave in range(n_waves):
            for c in range(0, _SITES_AT_ONCE, lanes(waves)):
                angle = zeros(waves) + entry(turns, wave, d)
                for axis in range(d):
                    angle += load(places, axis, first + c) * entry(turns, wave, axis)
                store(waves, wave, c, cos_turns(angle))
        multiply(sums, _SITES_AT_ONCE, out.shape[1], waves, 0, heights, 0, n_waves)
        for site in range(first, min(first + _SITES_AT_ONCE, len(out))):
            for column in range(out.shape[1]):
                out[site, column] = sums[site - first, column]
