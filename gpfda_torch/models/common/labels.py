"""Labels that come with the data are followed or refused, and never ignored.

They are the index and columns of a pandas object, and the grid of an `FDataGrid`. pandas' default
numbering may be a position and no label, so it goes with any labels but itself in another order.
"""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gpfda_torch.models.common.arrays import as_array
from gpfda_torch.models.common.fdata import fdata_points, is_fdata
from gpfda_torch.support.matching import are_same_points, is_numbering, is_shuffle, places

_BY_POSITION = "To pair them by position, pass .to_numpy()."
_UNEVEN = 1.5  # the longest step over the shortest; months and rounded labels stay below it


def aligned_rows(**arguments: Any) -> list[Any]:
    """The `arguments`, with the rows of pandas objects in the order of the first labelled one.

    A table may have more labels than are needed. Anything else comes back as it is, and the
    caller checks the lengths.

    >>> y, dose = pd.Series({"a": 1.0, "b": 2.0}), pd.Series({"b": 20, "c": 30, "a": 10})
    >>> aligned_rows(y=y, dose=dose)[1].tolist()
    [10, 20]
    """
    indexes = {name: own.index for name, own in arguments.items() if _is_pandas(own)}
    lead = next((name for name, index in indexes.items() if not is_numbering(index)), None)
    for name, index in indexes.items():
        if lead is not None and (order := _order(name, index, lead, indexes[lead])) is not None:
            arguments[name] = arguments[name].iloc[order]
    return list(arguments.values())


def aligned_columns(**arguments: Any) -> list[Any]:
    """As `aligned_rows`, for the columns of data frames that hold curves on the same points."""
    frames = {name: own for name, own in arguments.items() if isinstance(own, pd.DataFrame)}
    lead = next((name for name, own in frames.items() if not is_numbering(own.columns)), None)
    for name, own in frames.items():
        if lead is not None and own.shape[1] == frames[lead].shape[1]:
            order = _order(name, own.columns, lead, frames[lead].columns, "column")
            arguments[name] = own if order is None else own.iloc[:, order]
    return list(arguments.values())


def along_columns(name: str, points: Any, table_name: str, table: Any) -> Any:
    """`points`, which has a row for each column of `table`, in the order of those columns.

    An index and columns often name different things, such as rows of a file and times. So they
    count only if they hold the same labels.
    """
    if not (_is_pandas(points) and isinstance(table, pd.DataFrame)):
        return points
    if not is_shuffle(points.index, table.columns):
        return points
    if is_numbering(points.index) and np.array_equal(np.ravel(points), table.columns):
        return points  # the columns are the points themselves
    return points.iloc[_order(name, points.index, f"the columns of {table_name}", table.columns)]


def on_grid(name: str, curves: Any, grid: Any, grid_name: str = "grid") -> tuple[Any, Any]:
    """`curves` with their columns in the order of `grid`, and that grid, which may be None.

    An `FDataGrid` becomes an array, (N, T) or (N, T, coordinates), and supplies the grid or must
    agree with it. A data frame whose columns are the grid's points in another order is reordered.
    Without a grid, one whose columns are uneven times earns a warning: a default grid is even.
    """
    if is_fdata(curves):
        points = fdata_points(curves)
        if points.shape[1] != 1:
            raise ValueError(f"{name} must hold curves, but its grid has {points.shape[1]} axes.")
        return as_array(name, curves), checked_points(name, points[:, 0], grid_name, grid)
    if (times := column_times(curves)) is None:
        return curves, grid
    if grid is not None:
        if (order := column_order(curves, grid_name, grid)) is not None:
            return curves.iloc[:, order], grid
        if not _is_monotone(times) and _is_monotone(as_array(grid_name, grid).ravel()):
            warnings.warn(
                f"The columns of {name} look like unsorted times, but are not the points of "
                f"{grid_name}, so they are paired with it by position. Sort them with "
                ".sort_index(axis=1), or pass .to_numpy() if their order is right.",
                stacklevel=2,
            )
        return curves, grid
    steps = np.diff(times)
    if len(steps) > 1 and np.ptp(steps) > (_UNEVEN - 1) * np.abs(steps).min():
        warnings.warn(
            f"The columns of {name} look like uneven or unsorted times, but count as evenly "
            f"spaced. Pass them as {grid_name} to use them.",
            stacklevel=2,
        )
    return curves, None


def column_order(curves: Any, grid_name: str, grid: Any) -> NDArray | None:
    """The column for each point of `grid`, if the columns are those points in another order."""
    if (times := column_times(curves)) is None:
        return None
    wanted = as_array(grid_name, grid)
    if wanted.shape not in (times.shape, (len(times), 1)):
        return None
    wanted, ascending = wanted.ravel(), times.argsort(kind="stable")
    if are_same_points(times, wanted) or not are_same_points(times[ascending], np.sort(wanted)):
        return None
    return ascending[wanted.argsort(kind="stable").argsort()]


def checked_points(name: str, own: NDArray, given_name: str, given: Any) -> Any:
    """The points that were `given` for an `FDataGrid`, which must be its `own`, or else those."""
    if given is None:
        return own
    points = as_array(given_name, given)
    if points.size != own.size or not are_same_points(points.reshape(own.shape), own):
        raise ValueError(
            f"{name} has its own grid, of {len(own)} points from {own[0]} to {own[-1]}, which is "
            f"not {given_name}. Evaluate it there with .to_grid(), or pass its values as an array."
        )
    return given


def _is_monotone(times: NDArray) -> bool:
    return bool((np.diff(times) >= 0).all() or (np.diff(times) <= 0).all())


def _is_pandas(values: Any) -> bool:
    return isinstance(values, pd.Series | pd.DataFrame)


def column_times(curves: Any) -> NDArray | None:
    """A data frame's columns as numbers, if they are numbers, dates or the text of numbers."""
    if not isinstance(curves, pd.DataFrame) or is_numbering(curves.columns):
        return None
    try:
        times = as_array("columns", curves.columns)
    except ValueError:
        return None
    return times if times.ndim == 1 and np.isfinite(times).all() else None


def _order(
    name: str, labels: pd.Index, lead: str, wanted: pd.Index, part: str = "row"
) -> NDArray | None:
    """Where each of `wanted` is among `labels`, or None if they are to be paired by position."""
    if labels.equals(wanted):
        return None
    if is_numbering(labels) or is_numbering(wanted):
        if is_shuffle(labels, wanted):
            raise ValueError(
                f"The {part}s of {name} and {lead} have the labels 0 to {len(labels) - 1} in "
                "different orders, and one order may be only pandas' default. To pair them by "
                f"label, call .sort_index() on both. {_BY_POSITION}"
            )
        return None
    found = places(wanted, labels)
    if (found >= 0).all():
        return found
    if len(labels) != len(wanted):
        return None
    if labels.is_unique:
        cause = f"{name} has no {part} {wanted[found < 0].tolist()[0]!r}"
    else:
        cause = f"{name} has the {part} {labels[labels.duplicated()].tolist()[0]!r} more than once"
    raise ValueError(
        f"The {part} labels of {name} and {lead} differ, and cannot be aligned: {cause}. "
        + _BY_POSITION
    )
