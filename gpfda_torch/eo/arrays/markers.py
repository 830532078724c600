"""Numbers that are declared to mark gaps, and the reading of values that hold them."""

from contextlib import suppress
from typing import Any, TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from gpfda_torch.eo.arrays.packing import MARKERS, NODATA, SCALING, unpack

Missing: TypeAlias = ArrayLike | None
Markers: TypeAlias = tuple[float, ...]  # Python integers among them are exact

_ROUNDING = 2e-7  # of single precision, through which a decimal such as -99.9 may have passed


def checked_missing(missing: Missing) -> Markers:
    """The user's codes."""
    given: Any = () if missing is None else missing
    codes = _items(list(given) if isinstance(given, set | frozenset) else given)
    if any(isinstance(code, bool) or not isinstance(code, int | float) for code in codes):
        raise ValueError(
            f"missing must be a number or a list of numbers, not {missing!r}. "
            "Pass the codes that mean no reading, as in missing=[-99.9, 9999]."
        )
    return tuple(codes)


def declared_markers(data: xr.DataArray) -> Markers:
    """Those in the attributes, as of an array that was read without decoding."""
    markers = []
    for name in data.attrs.keys() & MARKERS:
        for item in _items(data.attrs[name]):
            with suppress(TypeError, ValueError):  # free text marks nothing
                number = item if isinstance(item, int) else float(item)
                markers.append(_unpacked(number, data) if name in NODATA else number)
    return tuple(markers)


def working_dtype(stored: np.dtype) -> np.dtype:
    """The type of the results: single precision stays single."""
    return np.dtype(np.float32 if stored.kind == "f" and stored.itemsize <= 4 else np.float64)


def blanked(stored: NDArray, markers: Markers) -> NDArray[np.floating]:
    """The `stored` values as floats with NaN for the `markers`. They are copied only if need be."""
    values: NDArray = stored.astype(working_dtype(stored.dtype), order="C", copy=bool(markers))
    for marker in markers:
        if stored.dtype.kind in "iu" and isinstance(marker, int):
            values[stored == marker] = np.nan  # neighbouring 64-bit integers can be one float
            continue
        with np.errstate(over="ignore"):
            marked = values == values.dtype.type(marker)
            if stored.dtype.kind == "f":
                marked |= values == np.float32(marker)
        if marker % 1 > 0:
            slack = _ROUNDING * abs(marker)
            marked |= (values > marker - slack) & (values < marker + slack)
        values[marked] = np.nan
    return values


def read_values(stored: NDArray, markers: Markers) -> NDArray[np.floating]:
    """`blanked`, for the data themselves."""
    values = blanked(stored, markers)
    if infinite := np.count_nonzero(np.isinf(values)):
        raise ValueError(
            f"The data have infinite values ({infinite} of them). "
            "Turn them into gaps with data.where(numpy.isfinite(data))."
        )
    return values


def _items(value: Any) -> list[Any]:
    items = np.asarray(value, dtype=object).ravel()
    return [item.item() if isinstance(item, np.generic) else item for item in items]


def _unpacked(number: float, data: xr.DataArray) -> float:
    """xarray unpacks the values, but leaves `nodata` in the stored units."""
    scaling = {key: data.encoding[key] for key in SCALING if key in data.encoding}
    if not scaling or not np.isfinite(number):
        return number
    stored = np.array([number]).astype(data.encoding.get("dtype", float))
    return unpack(xr.Variable("marker", stored, scaling)).values.item()
