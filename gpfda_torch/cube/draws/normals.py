"""Standard normal values that belong to a site, so that every tile finds the same ones."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

# The constants of the SplitMix64 generator, as signed integers.
_STEP, _FIRST, _SECOND = (
    x - 2**64 for x in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB)
)
_RESOLUTION = 1e-3  # of a typical step: positions that differ by rounding alone get one key


def child_seed(*path: int) -> int:
    """An independent seed for each `path` of non-negative integers."""
    return int(np.random.SeedSequence([len(path), *path]).generate_state(1, np.uint64)[0] >> 1)


def site_keys(points: NDArray, device: torch.device) -> Tensor:
    """A different integer for each of (N, d) `points`, even for those at one place."""
    cells = torch.from_numpy(np.floor(points / _RESOLUTION + 1 / np.pi).astype(np.int64))
    keys = torch.zeros_like(cells[:, 0])
    for column in cells.T:
        keys = _scrambled_(keys + column * _STEP + 1)
    ordered, order = keys.sort(stable=True)
    repeat = torch.arange(len(keys), device="cpu") - torch.searchsorted(ordered, ordered)
    return _scrambled_(keys.index_add_(0, order, repeat)).to(device)


def site_normals(keys: Tensor, count: int, seed: int) -> Tensor:
    """`count` values for each of the N `keys`: (N, count), in float32."""
    steps = torch.arange((count + 1) // 2, device=keys.device) * _STEP
    bits = _scrambled_(_scrambled_(keys + seed)[:, None] + steps).view(torch.int32)[:, :count]
    # An odd multiple of 2⁻²³ lies strictly between -1 and 1.
    return ((bits >> 8) | 1).float().mul_(2**-23).erfinv_().mul_(2**0.5)


def _scrambled_(x: Tensor) -> Tensor:
    for shift, factor in ((30, _FIRST), (27, _SECOND), (31, 1)):
        x ^= (x >> shift).bitwise_and_((1 << 64 - shift) - 1)  # a shift without the sign
        x *= factor
    return x
