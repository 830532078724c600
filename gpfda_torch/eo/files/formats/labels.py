"""The dates of labelled files and bands, as a stored coordinate."""

from collections.abc import Sequence
from datetime import datetime

import xarray as xr


def time_axis(dates: Sequence[datetime]) -> xr.Variable:
    """`dates` as a stored coordinate named `time`."""
    seconds = [(date - datetime(1970, 1, 1)).total_seconds() for date in dates]
    attrs = {"standard_name": "time", "units": "seconds since 1970-01-01", "calendar": "standard"}
    return xr.Variable("time", seconds, attrs)
