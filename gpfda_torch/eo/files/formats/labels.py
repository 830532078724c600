"""Dates in the names of files and the descriptions of bands."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime, timedelta

import xarray as xr

_YEAR = r"(?<!\d)(?P<Y>(?:18|19|20|21)\d\d)"
_MONTH = r"[-_./]?(?P<m>\d\d)"
_DAY = r"[-_./]?(?P<d>\d\d)"
# What follows the first date of a range, 2020-01-01_2020-01-08, is not twenty past eight.
_SEPARATOR = r"[T_ ]?(?!\d{4}[-_.]\d\d[-_.]\d\d)"
_CLOCK = _SEPARATOR + r"(?P<H>\d\d)(?:[:-]?(?P<M>\d\d)(?:[:-]?(?P<S>\d\d))?)?"
_PATTERNS = [
    re.compile(rf"{_YEAR}{rest}(?!\d)")
    for rest in (_MONTH + _DAY + f"(?:{_CLOCK})?", _MONTH + _DAY, r"[-_.]?(?P<j>\d{3})", _MONTH, "")
]


def date_in(label: str) -> datetime | None:
    """The first date in `label`, which starts with its year. The most precise spelling wins.

    >>> [str(date_in(text)) for text in ("sst.20180801T0630.tif", "MOD11.A2018213.h12", "2018-08")]
    ['2018-08-01 06:30:00', '2018-08-01 00:00:00', '2018-08-01 00:00:00']
    """
    for pattern in _PATTERNS:
        for match in pattern.finditer(label):
            parts = {key: int(text) for key, text in match.groupdict().items() if text}
            with suppress(ValueError):
                day = datetime(parts["Y"], parts.get("m", 1), parts.get("d", 1))
                date = day.replace(
                    hour=parts.get("H", 0), minute=parts.get("M", 0), second=parts.get("S", 0)
                ) + timedelta(days=parts.get("j", 1) - 1)
                if date.year == parts["Y"]:
                    return date
    return None


def time_axis(dates: Sequence[datetime]) -> xr.Variable:
    """`dates` as a stored coordinate named `time`."""
    seconds = [(date - datetime(1970, 1, 1)).total_seconds() for date in dates]
    attrs = {"standard_name": "time", "units": "seconds since 1970-01-01", "calendar": "standard"}
    return xr.Variable("time", seconds, attrs)
