import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from gpfda_torch.eo.files.schedule import read_schedule


def axis(values, **attrs):
    return xr.DataArray(np.array(values), dims="time", name="time", attrs=attrs)


START = np.datetime64("2020-01-01")
STORED = axis(np.array([40, 0, 7], "i2"), units="days since 2020-01-01")
DATED = axis((START + STORED.values.astype("m8[D]")).astype("M8[ns]"))
TEXT = axis(["2020-02-10", "2020-01-01", "2020-01-08"])


@pytest.mark.parametrize("time", [STORED, DATED, TEXT], ids=["stored", "dated", "text"])
@pytest.mark.parametrize(
    ("text", "days"),
    [
        ("16D", [0, 16, 32]),
        ("16 days", [0, 16, 32]),
        ("2w", [0, 14, 28]),
        ("MS", [0, 31]),
        ("2020-01-03T06:00Z, 20200102,2020-02,2020-01-02,", [1, 2.25, 31]),
        ("2021", [366]),
        ("2019-12-31/2020-01-01/12H", [-1, -0.5, 0]),
        ("last/+2D/1d", [40, 41, 42]),
        ("first,+36h", [0, 41.5]),
        ("last/last/1D", [40]),
    ],
)
def test_dates(time, text, days):
    found = read_schedule(text, time)
    assert_allclose(found if time is STORED else (found - START) / pd.Timedelta(days=1), days)


def test_other_calendars_and_plain_numbers():
    model = axis([0, 2400], units="hours since 2000-01-01", calendar="360_day")
    assert read_schedule("2000-02-30,MS", model).tolist() == [0, 720, 1416, 1440, 2160]
    numbers = read_schedule("0/0.3/0.1,+1,2020,-2", axis([1, 5]))
    assert numbers.tolist() == [-2, 0, 0.1, 0.2, 0.3, 6, 2020]
    assert read_schedule("12h,3", axis([0, 24], units="hours")).tolist() == [0, 3, 12, 24]
    with pytest.raises(ValueError, match="MS needs a calendar"):
        read_schedule("MS", axis([0, 90], units="days"))
    with pytest.raises(ValueError, match="1 is not a date or step"):
        read_schedule("last/+40/1", axis([20200101, 20200105], units="day as %Y%m%d.%f"))


@pytest.mark.parametrize("time", [STORED, DATED], ids=["stored", "dated"])
@pytest.mark.parametrize(
    ("text", "cause"),
    [
        *((text, "not a date or step") for text in ("", "5", "+5", "now", "0D", "-1D", "+NaT")),
        ("2020-02-30", "not a date or step"),
        ("2020/01/05", "date with slashes"),
        ("2020-01-01/2020-02-01", "three parts"),
        ("last/first/1D", "ends before it starts"),
        ("first/last/8", "without a unit"),
        ("1M", "ambiguous"),
        ("2020-01-02/2020-01-09/MS", "gives no dates"),
        ("1ms", "3,456,000,000 dates"),
    ],
)
def test_faults(time, text, cause):
    with pytest.raises(ValueError, match=f"{cause}.* from 2020-01-01 to 2020-02-10. Give a step"):
        read_schedule(text, time)
