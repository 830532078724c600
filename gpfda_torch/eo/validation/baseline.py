"""The fill to beat: linear interpolation in time, at each site alone."""

import numpy as np
from numpy.typing import NDArray

from gpfda_torch.eo.arrays.directions import Circle
from gpfda_torch.eo.arrays.repeats import Repeats
from gpfda_torch.eo.arrays.transforms import Transform


def interpolated(
    times: NDArray,
    values: NDArray,
    cells: NDArray[np.bool_],
    transform: Transform,
    circle: Circle | None,
) -> NDArray[np.float64]:
    """The baseline at the n true `cells` of `values`, both (T, N), at sorted `times`: (n,).

    The line is drawn on the transform's scale, or the short way round the circle. It is level
    beyond a site's first and last readings, and NaN at a site that has none.
    """
    if circle is None:
        merged = Repeats(times, transform.forward(values))
        table = merged.means
    else:
        merged, sines = (Repeats(times, part) for part in circle.components(values))
        table = circle.direction([merged.means, sines.means], [np.zeros(1)] * 2)[0]
    rows, sites = np.nonzero(cells)
    when = times[rows]
    before, after = readings_around(~np.isnan(table), np.searchsorted(merged.times, when), sites)
    first, last = (table[end, sites].astype(np.float64) for end in (before, after))
    if circle is not None:
        last = circle.wrapped(last, first - circle.period / 2)
    span = merged.times[after] - merged.times[before]
    share = (when - merged.times[before]) / np.where(span > 0, span, np.inf)
    return transform.inverse(first + share * (last - first))


def readings_around(
    seen: NDArray[np.bool_], rows: NDArray[np.intp], sites: NDArray[np.intp]
) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """For each of n cells, its site's nearest `seen` rows at or before it, and at or after it.

    Where one side has none, the other stands for both. Where neither has, the cell's own row does.

    >>> seen = np.array([[False], [True], [False], [True]])
    >>> readings_around(seen, np.array([0, 2]), np.array([0, 0]))
    (array([1, 1]), array([1, 3]))
    """
    # Cells are numbered site by site, so one search serves them all. The ends belong to no site.
    starts = sites * len(seen)
    numbers = np.concatenate([[-1], np.flatnonzero(seen.T), [seen.size]])
    before = numbers[np.searchsorted(numbers, starts + rows, side="right") - 1] - starts
    after = numbers[np.searchsorted(numbers, starts + rows)] - starts
    has_after = after < len(seen)
    before = np.where(before >= 0, before, np.where(has_after, after, rows))
    return before, np.where(has_after, after, before)
