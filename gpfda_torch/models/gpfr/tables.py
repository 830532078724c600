"""From labelled and long tables to arguments that pair by position, with a row for each curve."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gpfda_torch.models.common.arrays import as_array, is_nested
from gpfda_torch.models.common.fdata import is_fdata
from gpfda_torch.models.common.labels import aligned_columns, aligned_rows, along_columns, on_grid
from gpfda_torch.support.matching import is_shuffle, places


class Arguments(NamedTuple):
    """Those of `GPFR.fit`, or of `predict` with `given` as `y`."""

    t: Any
    y: Any
    scalars: Any
    functional: Any
    gp_inputs: Any


def in_one_order(arguments: Arguments, response: str) -> Arguments:
    """Align the labels of curves and of times. `response` is the name of `y` in messages."""
    t, y, scalars, functional, gp_inputs = arguments
    along = {response: y, "functional": functional, "gp_inputs": gp_inputs}
    if t is None:
        t = _own_times(along)
    if isinstance(t, pd.DataFrame) or is_nested(t) or getattr(t, "ndim", 1) > 1:
        along = {response: y, "t": t} | along
    else:
        if isinstance(y, pd.DataFrame):
            t = along_columns("t", t, response, y)
        along = {name: on_grid(name, own, t, "t")[0] for name, own in along.items()}
        along = {"t": t} | along
    # A series runs along a curve, whereas the rows of a data frame are curves.
    frames = {name: own for name, own in along.items() if isinstance(own, pd.DataFrame)}
    *rows, scalars = aligned_rows(**frames, scalars=scalars)
    along |= zip(frames, aligned_columns(**dict(zip(frames, rows, strict=True))), strict=True)
    along |= _aligned_points({name: own for name, own in along.items() if name not in frames})
    lists = {name: own for name, own in along.items() if _holds_series(own)}
    if len(lists) > 1 and len({len(own) for own in lists.values()}) == 1:
        curves = [dict(zip(lists, own, strict=True)) for own in zip(*lists.values(), strict=True)]
        curves = [_aligned_points(curve) for curve in curves]
        along |= {name: [curve[name] for curve in curves] for name in lists}
    return Arguments(along["t"], along[response], scalars, along["functional"], along["gp_inputs"])


def as_named(scalars: Any, names: list[str] | None) -> Any:
    """A series that is one row of the fit's data frame, as values in the order of its `names`."""
    if not (isinstance(scalars, pd.Series) and names and len(names) > 1):
        return scalars
    if is_shuffle(scalars.index, pd.Index(names)):
        return scalars[names].to_numpy()
    if scalars.index.inferred_type == "string" and list(scalars.index) != names:
        raise ValueError(
            f"scalars must have the labels {names}, as in fit, not {list(scalars.index)}."
        )
    return scalars.to_numpy()


def _own_times(along: dict[str, Any]) -> Any:
    for name, own in along.items():
        if is_fdata(own):
            return on_grid(name, own, None)[1]
    raise ValueError("t may be None only beside an FDataGrid, which has its own times.")


def _aligned_points(arguments: dict[str, Any]) -> dict[str, Any]:
    return dict(zip(arguments, aligned_rows(**arguments), strict=True))


def _holds_series(curves: Any) -> bool:
    return is_nested(curves) and isinstance(curves[0], pd.Series | pd.DataFrame)


class Rows(NamedTuple):
    """Where the N rows of a long table lie in arrays of M curves by n points."""

    curve: NDArray  # (N,)
    point: NDArray  # (N,)

    def spread(self, values: NDArray, padding: float | None) -> NDArray:
        """From (N, ...) to (M, n, ...). Without a `padding`, a curve's first row is repeated."""
        starts = self.point == 0
        first = values[starts][self.curve[starts].argsort()]
        table = np.repeat(first[:, None], self.point.max() + 1, axis=1)
        if padding is not None:
            table[:] = padding
        table[self.curve, self.point] = values
        return table


def from_long(curve: Any, arguments: Arguments, response: str) -> tuple[Arguments, Rows]:
    """Arguments with a row for each observation as arrays of curves, in order of appearance."""
    if np.ndim(curve) != 1 or not len(curve):
        raise ValueError(f"curve must hold a label for each row, (N,), not {np.shape(curve)}.")
    given = dict(zip(("t", response, "scalars", "functional", "gp_inputs"), arguments, strict=True))
    by_curve = given.pop("scalars") if _is_by_curve(arguments.scalars, curve) else None
    given = _aligned_points({"curve": curve} | given)
    codes, labels = pd.Series(given.pop("curve")).factorize()
    if (codes < 0).any():
        raise ValueError(f"curve has no label in row {codes.argmin()}.")
    scalars = given.pop("scalars", None)
    arrays = {k: as_array(k, own) for k, own in given.items() if own is not None or k == "t"}
    shapes = {name: own.shape for name, own in arrays.items()}
    if scalars is not None:
        shapes["scalars"] = np.asarray(scalars, dtype=object).shape
    for name, shape in shapes.items():
        if shape[:1] != codes.shape or len(shape) > 1 + (name not in ("t", response)):
            hint = " Or index it by the curves' labels." * (name == "scalars")
            raise ValueError(
                f"{name} has shape {shape}, but beside curve it must have a row for each of the "
                f"{len(codes)} observations.{hint}"
            )
    # In order of time, curves on one grid share their factorisations.
    place = np.lexsort([arrays["t"], codes]).argsort()
    rows = Rows(codes, place - np.searchsorted(np.sort(codes), codes))
    tables: dict[str, Any] = {
        k: rows.spread(own, np.nan if k == response else None) for k, own in arrays.items()
    }
    if scalars is not None:
        tables["scalars"] = _one_row_each(scalars, rows, labels)
    if by_curve is not None:
        if ((found := places(pd.Index(labels), by_curve.index)) < 0).any():
            raise ValueError(f"scalars has no row for the curve {labels[found < 0].tolist()[0]!r}.")
        tables["scalars"] = by_curve.iloc[found]
    tables["y"] = tables.pop(response, None)
    return Arguments(*map(tables.get, Arguments._fields)), rows


def _is_by_curve(scalars: Any, curve: Any) -> bool:
    """Whether the index of `scalars` names curves. Integers might be numbers of rows instead."""
    if not isinstance(scalars, pd.Series | pd.DataFrame) or not scalars.index.is_unique:
        return False
    index, labels = scalars.index, pd.Index(pd.Series(curve).unique())
    name = getattr(curve, "name", None)
    if name is not None and index.name == name:
        return True
    if isinstance(curve, pd.Series) and index.equals(curve.index):
        return False
    found = places(labels, index) >= 0
    if not pd.api.types.is_integer_dtype(index.dtype):
        return bool(found.any())
    return (
        bool(found.all())
        and len(index) != len(curve)
        and (len(index) == len(labels) or (name is None and index.name is not None))
    )


def _one_row_each(scalars: Any, rows: Rows, labels: pd.Index) -> Any:
    """The scalars of each curve, which must be the same in all its rows."""
    if not isinstance(scalars, pd.Series | pd.DataFrame):
        is_category = isinstance(scalars, pd.Categorical)
        scalars = pd.DataFrame(scalars if is_category else np.asarray(scalars, dtype=object))
    grouped = pd.DataFrame(scalars).reset_index(drop=True).groupby(rows.curve)
    if len(varying := np.argwhere(grouped.nunique().to_numpy() > 1)):
        curve, column = varying[0]
        raise ValueError(
            f"The column {grouped.obj.columns.tolist()[column]!r} of scalars changes along the "
            f"curve {labels.tolist()[curve]!r}. Pass a covariate that changes as functional."
        )
    return grouped.first()


def warn_if_long(t: NDArray) -> None:
    """Warn if the times of a single curve, (n,), look like those of many, one after another."""
    restarts = np.count_nonzero(np.diff(t) < 0)
    if 2 <= restarts < len(t) / 3 or 3 * len(np.unique(t)) <= len(t):
        warnings.warn(
            "y is fitted as one curve, but its times repeat or start again. If it is a long table, "
            "pass the label of each row's curve as curve=.",
            stacklevel=3,
        )
