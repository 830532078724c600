"""Cloud-shaped patches to hide. Scattered single pixels would be far too easy to fill."""

import numpy as np
from numpy.typing import NDArray

from gpfda_torch.support.geometry import spacing

_N_WAVES = 128
_POINTS_AT_ONCE = 1024
_N_DONORS = 64
_SIMULATED_COVER = 0.2


def hide_patches(
    points: NDArray, observed: NDArray[np.bool_], rng: np.random.Generator
) -> NDArray[np.bool_]:
    """Some of the `observed` cells, (T, N): under real gaps if any suit, else simulated ones."""
    hidden = borrowed_clouds(observed, rng)
    on_clear_dates = observed & ~hidden.any(axis=1, keepdims=True)
    return hidden | simulated_clouds(points, on_clear_dates, _SIMULATED_COVER, rng)


def borrowed_clouds(observed: NDArray[np.bool_], rng: np.random.Generator) -> NDArray[np.bool_]:
    """The `observed` cells, (T, N), that lie under the real gaps of another date.

    Each date takes gaps that hide 5 to 40% of its observations: enough to score, while the cube
    stays much like itself. A date for which there are none is left clear.
    """
    gaps = ~observed[rng.permutation(len(observed))[:_N_DONORS]]
    overlap = observed.astype(np.float32) @ gaps.T.astype(np.float32)
    share = overlap / observed.sum(axis=1, keepdims=True).clip(min=1)
    suitable = (share >= 0.05) & (share <= 0.4)
    donor = np.where(suitable, rng.random(suitable.shape), -1).argmax(axis=1)
    return observed & gaps[donor] & suitable.any(axis=1, keepdims=True)


def simulated_clouds(
    points: NDArray, observed: NDArray[np.bool_], cover: float, rng: np.random.Generator
) -> NDArray[np.bool_]:
    """The share `cover` of the `observed` cells, (T, N), in smooth blobs that differ by date.

    `points`, (N, d), are the sites in Euclidean space.
    """
    clouds = np.zeros_like(observed)
    if observed.any():
        thickness = _smooth_surfaces(points, len(observed), rng)[observed]
        clouds[observed] = thickness >= np.quantile(thickness, 1 - cover)
    return clouds


def _smooth_surfaces(points: NDArray, count: int, rng: np.random.Generator) -> NDArray[np.float32]:
    """`count` random surfaces at the (N, d) points, as sums of plane waves: (count, N)."""
    # A twentieth of the side of a square image with as many pixels, and always several pixels.
    size = spacing(points) * max(1.5, np.sqrt(len(points)) / 20)

    frequencies = rng.normal(size=(points.shape[1], _N_WAVES)) / size
    phases = rng.uniform(0, 2 * np.pi, _N_WAVES)
    weights = rng.standard_normal((count, _N_WAVES), dtype=np.float32)
    parts = np.array_split(points, 1 + len(points) // _POINTS_AT_ONCE)
    return np.hstack(
        [weights @ np.cos(p @ frequencies + phases, dtype=np.float32).T for p in parts]
    )
