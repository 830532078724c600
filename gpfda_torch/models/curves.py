"""From the arrays that users hold to groups of replicates, and back."""

from collections import defaultdict
from datetime import date, timedelta
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..inference.model import Replicates


class Curves(NamedTuple):
    """Checked data. A curve with no observation is in no group."""

    groups: list[Replicates]
    rows: list[list[int]]  # which curves each group holds
    shape: tuple[int, ...]  # () for one curve given as a vector, otherwise (R,)


def as_array(name: str, values: Any) -> NDArray:
    """A float64 copy. Masked and missing entries become NaN, and dates become days since 1970."""
    if isinstance(values, Tensor):
        values = values.detach().to("cpu", torch.promote_types(values.dtype, torch.float32))
    if isinstance(values, pd.DataFrame) and values.shape[1]:
        return np.column_stack([as_array(name, column) for _, column in values.items()])
    if isinstance(getattr(values, "dtype", None), pd.DatetimeTZDtype):
        values = pd.DatetimeIndex(values).tz_convert(None)
    try:
        array = np.asarray(values)
        if array.dtype == object and any(isinstance(v, date | timedelta) for v in array.flat):
            array = _as_numpy_times(array)
        if array.dtype.kind == "c":
            raise TypeError("its values are complex")
        if array.dtype.kind in "mM":
            since = array - np.datetime64(0, "D") if array.dtype.kind == "M" else array
            return np.asarray(since / np.timedelta64(1, "D"))
        if array.dtype == object:
            array = np.where(pd.isna(array), np.nan, array)
        array = array.astype(np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of real numbers, but: {error}") from None
    if np.ma.isMaskedArray(values):
        array[np.ma.getmaskarray(values)] = np.nan
    return array


def _as_numpy_times(objects: NDArray) -> NDArray:
    """Python's and pandas' dates or durations as NumPy's, with any time zone turned into UTC."""
    flat = objects.ravel()
    if any(isinstance(value, Real) and not pd.isna(value) for value in flat):
        raise TypeError("it mixes times and numbers")
    if any(isinstance(value, timedelta) for value in flat):
        return pd.to_timedelta(flat).to_numpy().reshape(objects.shape)
    return pd.to_datetime(flat, utc=True).tz_convert(None).to_numpy().reshape(objects.shape)


def result_kind(response: Any) -> Tensor | None:
    """An empty tensor with the dtype and device for results, if `response` is made of tensors."""
    while isinstance(response, list | tuple) and response:
        response = response[0]
    return (response.new_empty(0) * 1.0).detach() if isinstance(response, Tensor) else None


def as_result(values: Tensor, like: Tensor | None) -> Any:
    """`values` as a tensor like `like`, or else as a NumPy array."""
    return values.cpu().numpy() if like is None else values.to(like)


def column_names(values: Any) -> list[str] | None:
    """The names of a data frame's columns, if all of them are strings."""
    is_named = isinstance(values, pd.DataFrame) and all(isinstance(c, str) for c in values.columns)
    return list(values.columns) if is_named else None


def as_inputs(
    name: str, values: Any, columns: int, device: torch.device, names: list[str] | None = None
) -> Tensor:
    """Points at which to predict, as (m, columns). If they have column names, those are `names`."""
    if names and (given := column_names(values)) and given != names:
        raise ValueError(f"{name} must have the columns {names}, as in fit, not {given}.")
    x = as_array(name, values)
    points = x.reshape(-1, 1) if x.ndim < 2 else x
    if points.ndim != 2 or points.shape[1] != columns:
        raise ValueError(f"{name} must have shape (m, {columns}), as in fit, not {x.shape}.")
    _refuse(name, ~np.isfinite(points), points, "finite")
    return torch.as_tensor(points, device=device)


def as_curves(x: Any, y: Any, y_std: Any, device: torch.device) -> Curves:
    """Check the arguments of `GPR.fit`, drop what is not observed, and group the curves."""
    if _are_lists_of_curves(x, y):
        x, y = _padded("x", x), _padded("y", y)
        y_std = _padded("y_std", y_std) if _is_nested(y_std) else y_std
        x = x[..., None] if x.ndim == 2 else x
    x, y = as_array("x", x), as_array("y", y)
    inputs, values = _aligned(x, y), np.atleast_2d(y)
    _refuse("y", np.isinf(y), y, "finite or NaN")
    seen = ~np.isnan(values)
    if not seen.any():
        raise ValueError(f"y, of shape {y.shape}, has no observed value.")
    needed = seen if inputs.ndim == 3 else seen.any(0)
    _refuse("x", ~np.isfinite(inputs) & needed[..., None], inputs, "finite where y is observed")
    known = None if y_std is None else _variances(as_array("y_std", y_std), seen)

    def design(row: int) -> tuple[NDArray, NDArray | None]:
        own = seen[row]
        points = inputs[row] if inputs.ndim == 3 else inputs
        return points[own], None if known is None else known[row, own]

    alike = defaultdict(list)
    for row in np.flatnonzero(seen.any(1)).tolist():
        alike[tuple(part.tobytes() for part in design(row) if part is not None)].append(row)
    groups = []
    for rows in alike.values():
        points, noise = design(rows[0])
        observed = values[rows][seen[rows]].reshape(len(rows), -1)
        parts = [part for part in (points, observed, noise) if part is not None]
        groups.append(Replicates(*(torch.as_tensor(part, device=device) for part in parts)))
    return Curves(groups, list(alike.values()), y.shape[:-1])


def _aligned(x: NDArray, y: NDArray) -> NDArray:
    """The inputs as (n, Q) if the curves share them, and otherwise as (R, n, Q)."""
    if y.ndim in (1, 2) and x.size:
        if x.ndim in (1, 2) and len(x) == y.shape[-1]:
            return x.reshape(len(x), -1)
        if y.ndim == 2 and y.shape[1] > 1 and x.ndim in (2, 3) and x.shape[:2] == y.shape:
            return x.reshape(*y.shape, -1)
    hint = " Curves are rows: pass y.T." if y.ndim == 2 and x.shape[:1] == y.shape[:1] else ""
    raise ValueError(
        f"x has shape {x.shape} and y has shape {y.shape}, but x must be (n,) or (n, Q), "
        f"and y (n,) or (R, n), with n at least 1.{hint}"
    )


def _variances(std: NDArray, seen: NDArray) -> NDArray:
    try:
        std = np.broadcast_to(std, seen.shape)
    except ValueError:
        raise ValueError(f"y_std has shape {std.shape}, but y has {seen.shape}.") from None
    _refuse("y_std", seen & ~(np.isfinite(std) & (std >= 0)), std, "finite and not negative")
    return std**2


def _is_nested(values: Any) -> bool:
    return isinstance(values, list | tuple) and len(values) > 0 and np.ndim(values[0]) > 0


def _are_lists_of_curves(x: Any, y: Any) -> bool:
    if not (_is_nested(x) and _is_nested(y) and len(x) == len(y)):
        return False
    mismatch = next((k for k in range(len(x)) if len(x[k]) != len(y[k])), None)
    if mismatch is not None and any(len(curve) != len(x) for curve in y):
        raise ValueError(
            f"x[{mismatch}] has {len(x[mismatch])} points, but y[{mismatch}] has "
            f"{len(y[mismatch])}."
        )
    return mismatch is None


def _padded(name: str, curves: Any) -> NDArray:
    arrays = [as_array(f"{name}[{k}]", curve) for k, curve in enumerate(curves)]
    longest = max(arrays, key=len)
    padded = np.full((len(arrays), *longest.shape), np.nan)
    for k, array in enumerate(arrays):
        if array.size and array.shape[1:] != longest.shape[1:]:
            raise ValueError(f"{name}[{k}] has shape {array.shape}, unlike {longest.shape}.")
        padded[k, : len(array)] = array.reshape(len(array), *longest.shape[1:])
    return padded


def _refuse(name: str, bad: NDArray, values: NDArray, rule: str) -> None:
    if bad.any():
        where = np.argwhere(bad)[0].tolist()
        raise ValueError(f"{name} must be {rule}, but holds {values[tuple(where)]} at {where}.")
