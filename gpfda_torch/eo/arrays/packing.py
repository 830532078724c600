"""From stored numbers to physical values, with NaN wherever CF says that one is missing."""

import operator
import warnings
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

NODATA = ("nodata", "nodatavals")  # of odc-stac and rasterio, which xarray does not decode
MARKERS = ("_FillValue", "missing_value", *NODATA)
SCALING = ("scale_factor", "add_offset", "_Unsigned")
_LIMITS = ("valid_min", "valid_max", "valid_range")

# The encoding that holds what a format leaves in the cells that were never written.
UNWRITTEN = "unwritten"


def packing(variable: xr.Variable) -> str:
    """Text that is equal for two variables if their stored numbers mean the same."""
    attrs = [np.ravel(variable.attrs.get(key, [])).tolist() for key in MARKERS + SCALING + _LIMITS]
    return f"{variable.dtype} {attrs}"


def is_scaled(attrs: Mapping[Any, Any]) -> bool:
    """Whether these attributes, or this encoding, give a scale or an offset."""
    return bool(attrs.get("scale_factor", 1) != 1 or attrs.get("add_offset", 0) != 0)


def require_unpacked(attrs: Mapping[Any, Any], what: str) -> None:
    if is_scaled(attrs):
        raise ValueError(
            f"The {what} are still packed: they have a scale_factor or add_offset attribute. "
            "Open the file with mask_and_scale=True, or use xarray.decode_cf."
        )


def unpack(stored: xr.Variable) -> xr.Variable:
    """`stored` in its physical units. A chunked variable stays lazy, and any other is read.

    >>> attrs = {"scale_factor": 0.5, "_FillValue": -1, "valid_max": 10}
    >>> unpack(xr.Variable("x", [-1, 3, 11], attrs)).values
    array([nan, 1.5, nan])
    """
    if stored.dtype.kind not in "iuf":
        return stored
    attrs = stored.attrs
    numbers = stored.to_base_variable()
    numbers = numbers.copy(deep=False, data=numbers.data)
    numbers.encoding = {}
    numbers.attrs = {key: attrs[key] for key in SCALING if key in attrs}
    with warnings.catch_warnings(action="ignore", category=xr.SerializationWarning):
        values = xr.decode_cf(xr.Dataset({"v": numbers}))["v"].variable
    scaled = is_scaled(attrs)

    counts = numbers.astype(_true_type(stored), copy=False)
    gaps = [counts == marker for marker in _markers(stored)]
    for limit, beyond in zip(_limits(stored), (operator.lt, operator.gt), strict=True):
        if limit is not None:
            compared = values if scaled and not _is_packed(limit, stored) else counts
            if limit.dtype.kind == compared.dtype.kind == "f":
                limit = limit.astype(compared.dtype)  # or a value at it could round to beyond it
            gaps.append(beyond(compared, np.asarray(limit)))
    for gap in gaps:
        if gap.chunks is not None or gap.any():  # integers with no gap stay integers
            values = values.where(~gap)

    stale = MARKERS + SCALING + (_LIMITS if scaled or "_Unsigned" in attrs else ())
    values = values.copy(deep=False, data=values.data)
    values.attrs = {key: value for key, value in attrs.items() if key not in stale}
    values.encoding = {k: v for k, v in stored.encoding.items() if k not in ("dtype", UNWRITTEN)}
    return values


def _true_type(stored: xr.Variable) -> np.dtype:
    """Classic NetCDF has no unsigned integers, so an attribute stands for them."""
    unsigned = stored.dtype.kind == "i" and str(stored.attrs.get("_Unsigned")).lower() == "true"
    return np.dtype(f"u{stored.dtype.itemsize}") if unsigned else stored.dtype


def _numbers(value: object, stored: xr.Variable) -> NDArray:
    """The numbers in an attribute, which may be text. Free text has none."""
    numbers = np.ravel(np.asarray(value))
    if numbers.dtype.kind == "U":
        with suppress(ValueError):
            return numbers.astype(float)
    if numbers.dtype.kind == "i" and _true_type(stored) != stored.dtype:
        return numbers.astype(_true_type(stored))
    return numbers if numbers.dtype.kind in "iuf" else np.empty(0)


def _markers(stored: xr.Variable) -> list[np.generic]:
    given = [stored.attrs.get(key) for key in MARKERS]
    if "_FillValue" not in stored.attrs:
        given.append(stored.encoding.get(UNWRITTEN))
    markers = [number for value in given for number in _numbers(value, stored) if number == number]
    if stored.dtype.kind != "f":
        return markers
    with np.errstate(over="ignore"):  # a double's marker is often given for single-precision data
        return [marker.astype(stored.dtype) for marker in markers]


def _limits(stored: xr.Variable) -> list[np.generic | None]:
    low, high, both = (_numbers(stored.attrs.get(key), stored) for key in _LIMITS)
    if both.size == 2:
        return list(np.sort(both))
    return [limit[0] if limit.size == 1 else None for limit in (low, high)]


def _is_packed(limit: np.generic, stored: xr.Variable) -> bool:
    """CF wants limits in stored units, but those of packed integers are often physical floats."""
    if limit.dtype.kind != "f" or stored.dtype.kind == "f":
        return True
    scale, offset = stored.attrs.get("scale_factor", 1), stored.attrs.get("add_offset", 0)
    span, low = np.iinfo(_true_type(stored)), _limits(stored)[0]
    # They cannot be physical if that would leave no valid value.
    return low is not None and low > max(span.min * float(scale), span.max * float(scale)) + offset
