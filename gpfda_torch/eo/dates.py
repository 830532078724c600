"""When the images of an array were taken."""

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

_TIME_NAMES = {"t", "time", "times", "date", "dates", "datetime", "day", "month", "year"}

_GREGORIAN_YEAR = 365.2425
_YEAR_OF_CALENDAR = {
    "360_day": 360.0,
    "365_day": 365.0,
    "noleap": 365.0,
    "no_leap": 365.0,
    "366_day": 366.0,
    "all_leap": 366.0,
    "julian": 365.25,
}
_UNITS_PER_DAY = {
    "nanosecond": 864e11,
    "microsecond": 864e8,
    "millisecond": 864e5,
    **dict.fromkeys(["second", "sec", "s"], 86400.0),
    **dict.fromkeys(["minute", "min"], 1440.0),
    **dict.fromkeys(["hour", "hr", "h"], 24.0),
    **dict.fromkeys(["day", "d"], 1.0),
    "week": 1 / 7,
}


def find_time(data: xr.DataArray, spatial_dims: tuple[Hashable, ...]) -> xr.DataArray | None:
    """The 1-D time coordinate of `data`, or None for one image. Length-one dimensions are gone."""
    if len(spatial_dims) > 2 or any(_is_time(data[dim]) for dim in spatial_dims):
        raise ValueError(
            f"The spatial coordinates vary along {list(spatial_dims)}, but they must be the same "
            "on every date and level. Regrid the data, or keep the coordinates of one date."
        )
    others = [dim for dim in data.dims if dim not in spatial_dims]
    found = [c for c in data.coords.values() if c.ndim == 1 and c.dims[0] in others and _is_time(c)]
    # A dimension's own coordinate comes before others along it, such as a forecast's lead time.
    time = max(found, key=lambda coordinate: coordinate.name in others, default=None)
    for dim in others:
        if time is None and _is_time(data[dim]):
            raise ValueError(
                f"The coordinate of the dimension {dim!r} is missing. "
                "Add its dates, or numbers, with assign_coords."
            )
        if time is None or dim not in time.dims:
            raise ValueError(
                f"The dimension {dim!r} (length {data.sizes[dim]}) is neither space nor the time "
                f"axis. Select one level, as with isel({dim}=0), or name it 'time' if it is that."
            )
    return time


def read_times(time: xr.DataArray) -> tuple[NDArray[np.float64], tuple[float, ...]]:
    """The (T,) times as distinct numbers, and the lengths of the year and the day in their unit.

    The unit is the day, unless the axis holds bare numbers: these have no known cycles.
    """
    if time.isnull().any() or (time.dtype.kind == "f" and np.isinf(time.values).any()):
        raise ValueError(
            f"The coordinate {time.name!r} has NaN, NaT or infinite values. "
            "Give every image a date, or drop those that have none."
        )
    calendar = getattr(time.values[0], "calendar", time.attrs.get("calendar"))
    year = _YEAR_OF_CALENDAR.get(str(calendar).lower().removesuffix("s"), _GREGORIAN_YEAR)
    cycles: tuple[float, ...] = (year, 1.0)

    if time.dtype.kind not in "iuf":
        times = _days_elapsed(time)
    elif per_day := _units_per_day(time, year):
        times = time.values.astype(np.float64) / per_day
    else:
        times, cycles = time.values.astype(np.float64), ()

    repeated = pd.Index(times).duplicated()
    if repeated.any():
        raise ValueError(
            f"The coordinate {time.name!r} has duplicated values, such as "
            f"{time.values[repeated][0]}. Average those images, or use drop_duplicates."
        )
    return times - times.min(), cycles


def _is_time(coordinate: xr.DataArray) -> bool:
    attrs = coordinate.attrs
    return (
        coordinate.dtype.kind in "Mm"
        or hasattr(coordinate.values[0], "year")  # cftime and Python dates
        or str(coordinate.name).lower() in _TIME_NAMES
        or attrs.get("axis") == "T"
        or attrs.get("standard_name") == "time"
        or " since " in str(attrs.get("units"))
    )


def _units_per_day(time: xr.DataArray, year: float) -> float | None:
    """Read "hours" or "hours since ...". The origin is not needed, so it need not be valid."""
    match = re.fullmatch(r"(\w+?)s?( since .*)?", str(time.attrs.get("units")).strip().lower())
    known = {**_UNITS_PER_DAY, "month": 12 / year, "year": 1 / year}
    return known.get(match[1]) if match else None


def _days_elapsed(time: xr.DataArray) -> NDArray[np.float64]:
    values = time.values
    try:
        if isinstance(values[0], str):
            values = pd.to_datetime(values, format="ISO8601", utc=True).tz_convert(None).values
        if values.dtype.kind == "M":
            values = values.astype("datetime64[us]")  # nanoseconds overflow after 292 years
        return (values - values[0]).astype("timedelta64[us]") / np.timedelta64(1, "D")
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"The coordinate {time.name!r} holds neither dates nor numbers, but values like "
            f"'{time.values[0]}'. Convert it, as with pandas.to_datetime."
        ) from error
