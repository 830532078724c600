"""How far into a gap a hidden cell lies."""

import numpy as np
from numpy.typing import NDArray

from gpfda_torch.eo.arrays.repeats import Repeats
from gpfda_torch.eo.validation.baseline import readings_around
from gpfda_torch.support.geometry import quick_tree, spacing

BINS = ("0-1", "2", "3-4", "5-8", "9-16", "17-32", "33+", "empty date")
_EDGES = (1.5, 2.5, 4.5, 8.5, 16.5, 32.5, np.inf)  # so that a depth is rounded to whole steps
_CELLS_AT_ONCE = 2**16


def depth_bins(
    points: NDArray | None, times: NDArray, values: NDArray, cells: NDArray[np.bool_]
) -> NDArray[np.intp]:
    """The place in `BINS` of each of the n true `cells` of `values`, both (T, N): (n,).

    Depth is the distance to the nearest reading of the same time, in typical steps between the
    (N, d) `points`. A lone series has no points, and its depth is in typical steps of time.
    """
    merged = Repeats(times, values)
    rows, sites = np.nonzero(cells)
    where = ~np.isnan(merged.means), np.searchsorted(merged.times, times[rows]), sites
    depth = _in_time(merged.times, *where) if points is None else _in_space(points, *where)
    return np.digitize(depth, _EDGES)


def _in_time(times: NDArray, seen: NDArray[np.bool_], rows: NDArray, sites: NDArray) -> NDArray:
    before, after = (abs(times[end] - times[rows]) for end in readings_around(seen, rows, sites))
    return np.minimum(before, after) / spacing(times[:, None])


def _in_space(points: NDArray, seen: NDArray[np.bool_], rows: NDArray, sites: NDArray) -> NDArray:
    """Infinite on a date with no reading. The `rows` are sorted."""
    points = points / spacing(points)
    # Years of hourly readings would need too many trees, so dates share one. They are set so far
    # apart along a further axis that no search reaches from one to the next.
    reach = float(np.linalg.norm(np.ptp(points, axis=0))) + 1
    depth, n_dates = np.empty(len(rows)), max(_CELLS_AT_ONCE // len(points), 1)
    for start in range(0, len(seen), n_dates):
        part = slice(*np.searchsorted(rows, [start, start + n_dates]))
        dates, columns = np.nonzero(seen[start : start + n_dates])
        tree = quick_tree(np.column_stack([points[columns], 2 * reach * dates]))
        asked = np.column_stack([points[sites[part]], 2 * reach * (rows[part] - start)])
        depth[part] = tree.query(asked, distance_upper_bound=reach)[0]
    return depth
