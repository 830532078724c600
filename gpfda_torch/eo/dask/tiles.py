"""Cutting a grid or a set of stations into compact tiles, with halos."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.spatial import KDTree

from gpfda_torch.eo.arrays.levels import Level
from gpfda_torch.eo.arrays.space import Space
from gpfda_torch.support.extras import require
from gpfda_torch.support.geometry import euclidean, spacing

_NEAREST = 64  # stations that each one keeps in its halo, however far away they are


class Cut(NamedTuple):
    """A tile along one dimension."""

    outer: NDArray[np.intp]  # the positions in the data of the tile and its halo
    inner: slice  # the part of `outer` that is the tile

    @property
    def own(self) -> NDArray[np.intp]:
        """The positions in the data of the tile alone."""
        return self.outer[self.inner]


@dataclass(frozen=True)
class Tile:
    """All that a worker must know of a tile with its halo, besides the values."""

    space: Space
    wanted: NDArray[np.bool_] | None
    inner: tuple[slice, ...]

    @classmethod
    def of(cls, level: Level, cuts: Sequence[Cut]) -> "Tile":
        outer = [cut.outer for cut in cuts]
        wanted = None if level.wanted is None else level.wanted[np.ix_(*outer)]
        return cls(_part(level.space, outer), wanted, tuple(cut.inner for cut in cuts))

    def sites(self) -> NDArray[np.float64]:
        """The positions, (*space, 2)."""
        return self.space.sites().reshape(*_shape(self.space), 2)


def cut_up(space: Space, sizes: Sequence[int], halo: int) -> list[list[Cut]]:
    """For each spatial dimension, cuts of the size in `sizes`, with `halo` steps around them.

    The tiles are the product of these lists. Only the last of a list may be smaller.
    """
    if len(space.dims) == 1:
        return [_cut_stations(space, sizes[0], halo)]
    return [_cut_axis(space, axis, size, halo) for axis, size in enumerate(sizes)]


def all_tiles(level: Level, cuts: Sequence[Sequence[Cut]]) -> NDArray[np.object_]:
    """The tiles, in an array with one axis for each spatial dimension."""
    tiles = np.array([Tile.of(level, each) for each in itertools.product(*cuts)], dtype=object)
    return tiles.reshape([len(along) for along in cuts])


def even_sizes(shape: Sequence[int], n_sites: int) -> list[int]:
    """The sides of the squarest region of about `n_sites` that fits in `shape`."""
    if len(shape) < 2:
        return [min(side, n_sites) for side in shape]
    short = min(*shape, math.isqrt(n_sites))
    return [min(side, n_sites // short) for side in shape]


def take(array: Any, positions: NDArray[np.intp], axis: int) -> Any:
    """A Dask `array` at `positions` along `axis`: by slices, which cost less, if few will do."""
    before = (slice(None),) * axis
    runs = np.split(positions, np.flatnonzero(np.diff(positions) != 1) + 1)
    if len(runs) > 3:
        return array[*before, positions]
    pieces = [array[*before, int(run[0]) : int(run[-1]) + 1] for run in runs]
    return np.concatenate(pieces, axis)


def dask_module(name: str) -> ModuleType:
    """A module of Dask, which is optional."""
    return require(name, "dask", "Filling a chunked array")


def _cut_axis(space: Space, axis: int, size: int, halo: int) -> list[Cut]:
    order = _order(space, axis)
    n, wraps = len(order), _ends_meet(space, axis, order, halo)
    cuts = []
    for start in range(0, n, size):
        stop = min(start + size, n)
        if wraps:  # no site may come twice
            before = min(halo, (n - (stop - start)) // 2)
            after = min(halo, n - (stop - start) - before)
        else:
            before, after = min(halo, start), min(halo, n - stop)
        outer = order[np.arange(start - before, stop + after) % n]
        cuts.append(Cut(outer, slice(before, before + stop - start)))
    return cuts


def _order(space: Space, axis: int) -> NDArray[np.intp]:
    """The positions along a grid's axis, such that neighbours follow each other."""
    stored = np.arange(_shape(space)[axis])
    if not space.rectilinear:
        return stored
    column = int(space.dims[axis] in space.y.dims)
    values = _line(space, axis, stored)[:, column]
    steps = np.diff(values)
    if space.lonlat and column == 0:
        # Longitudes are in order if they go round at most once, wherever their numbers jump.
        in_order = min((steps % 360).sum(), (-steps % 360).sum()) < 360.001
        return stored if in_order else np.argsort(values % 360, kind="stable")
    return stored if (steps > 0).all() or (steps < 0).all() else np.argsort(values)


def _ends_meet(space: Space, axis: int, order: NDArray[np.intp], halo: int) -> bool:
    """Whether the first and last lines of a grid are within `halo` steps, as on a global one."""
    points = euclidean(_line(space, axis, order), space.lonlat)
    step = np.median(np.linalg.norm(np.diff(points, axis=0), axis=1))
    gap = np.linalg.norm(points[-1] - points[0])
    # The ends of a short straight axis are near too, but it is no shorter the other way round.
    return bool(gap < step * min(halo, (len(order) - 1) / 4))


def _line(space: Space, axis: int, positions: NDArray[np.intp]) -> NDArray[np.float64]:
    """The (n, 2) sites along an axis, through the middle of the grid."""
    index = [np.array([side // 2]) for side in _shape(space)]
    index[axis] = positions
    return _part(space, index).sites()


def _cut_stations(space: Space, size: int, halo: int) -> list[Cut]:
    points = euclidean(space.sites(), space.lonlat)
    tree, reach = KDTree(points), halo * spacing(points)
    cuts = []
    for start in range(0, len(points), size):
        own = np.sort(tree.indices[start : start + size])  # a run of leaves is compact
        around = np.zeros(0, dtype=np.intp)
        if halo:
            distances = KDTree(points[own]).query(points, distance_upper_bound=reach)[0]
            nearest = tree.query(points[own], min(_NEAREST, len(points)))[1]
            around = np.setdiff1d(np.union1d(np.flatnonzero(distances < reach), nearest), own)
        cuts.append(Cut(np.concatenate([own, around]), slice(0, len(own))))
    return cuts


def _part(space: Space, positions: Sequence[NDArray[np.intp]]) -> Space:
    """`space` at some `positions` along each dimension, in memory and with nothing attached."""
    index = dict(zip(space.dims, positions, strict=True))
    x, y = (
        xr.DataArray(c.variable.isel(index, missing_dims="ignore").compute(), name=c.name)
        for c in (space.x, space.y)
    )
    return replace(space, x=x, y=y)


def _shape(space: Space) -> list[int]:
    sizes = {**space.x.sizes, **space.y.sizes}
    return [sizes[dim] for dim in space.dims]
