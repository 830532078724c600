"""Pairs of nearby sites, grouped by their separation."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.spatial import KDTree

from gpfda_torch.support.geometry import extent, spacing

_NEIGHBOURS = 150  # the default radius holds no more than about so many
_RINGS = 12
_LEAST_OCCUPIED = 0.2  # of a grid's cells: in a thinner one, most lags have too few pairs


class SitePairs(NamedTuple):
    """M pairs in B groups."""

    ends: NDArray  # (M, 2): the two sites
    group: NDArray  # (M,)
    lags: NDArray  # (B, d): the typical separation in each group


def default_radius(points: NDArray) -> float:
    """Far enough to see correlation decay, at a cost linear in the number of points, (N, d)."""
    reach = KDTree(points).query(points, [min(_NEIGHBOURS + 1, len(points))])[0]
    return max(min(float(np.median(reach)), extent(points) / 3), 3.01 * spacing(points))


def grid_steps(points: NDArray) -> NDArray | None:
    """The step along each axis, (d,), if the points fill a good part of a regular grid."""
    steps, cells = [], 1.0
    for column in (points - points.min(0)).T:
        gaps = np.diff(np.unique(column))
        gaps = gaps[gaps > 1e-6 * column.max()]
        count = np.rint(gaps / gaps.min()).sum() if len(gaps) else 0
        steps.append(column.max() / count if count else 1.0)
        cells *= count + 1
    places = (points - points.min(0)) / steps
    regular = np.abs(places - np.rint(places)).max() < 0.01
    return np.array(steps) if regular and len(points) >= _LEAST_OCCUPIED * cells else None


def group_pairs(points: NDArray, radius: float, steps: NDArray | None) -> SitePairs:
    """Group the pairs of `points`, (N, d), that lie within `radius` of each other.

    With grid `steps`, a group is a lag and its opposite. Otherwise it is a ring, cut into sectors
    around the axes and the diagonals so that anisotropy shows.
    """
    pairs = KDTree(points).query_pairs(radius * (1 + 1e-9), output_type="ndarray")
    if not len(pairs):
        raise ValueError(
            f"No two sites lie within radius={radius:g} of each other. A site's nearest neighbour "
            f"is typically {spacing(points):g} away."
        )
    lags = points[pairs[:, 0]] - points[pairs[:, 1]]
    distances = np.linalg.norm(lags, axis=1)
    if steps is None:
        leading = np.abs(lags) > math.tan(math.pi / 8) * np.abs(lags).max(1, keepdims=True)
        keys = np.sign(lags) * leading
    else:
        keys = np.rint(lags / steps)
    flips = np.sign(np.take_along_axis(keys, (keys != 0).argmax(1)[:, None], axis=1))
    lags, keys = lags * flips, keys * flips
    if steps is None:
        keys = np.column_stack([np.ceil(_RINGS * distances / distances.max() - 1e-6), keys])
    group = (
        pd.DataFrame(keys.astype(int))
        .groupby(list(range(keys.shape[1])))
        .ngroup()
        .to_numpy(copy=True)
    )

    directions = np.column_stack([np.bincount(group, column) for column in lags.T])
    lengths = np.bincount(group, distances) / np.bincount(group)
    stretch = lengths / np.linalg.norm(directions, axis=1)
    return SitePairs(pairs, group, directions * stretch[:, None])
