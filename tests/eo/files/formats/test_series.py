from datetime import datetime

import netCDF4
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from gpfda_torch.eo.arrays.dates import read_times
from gpfda_torch.eo.arrays.labels import date_in
from tests.eo.files.formats.running import FILL


def assert_is_filled(path, cloudy, atol=0):
    output = xr.load_dataset(path)
    assert_array_equal(output.time, cloudy.time)
    assert_allclose(output.sst.transpose(*cloudy.dims), cloudy.fillna(FILL), rtol=0, atol=atol)
    return output


def test_files_in_any_order_packing_and_time_units_need_no_extra(cloudy, run, monkeypatch):
    monkeypatch.setattr("gpfda_torch.cli.commands.find_spec", lambda name: None)
    monkeypatch.setattr("gpfda_torch.support.extras.import_module", pytest.fail)
    bounds = np.stack([cloudy.time, cloudy.time + np.timedelta64(1, "D")], axis=1)
    dataset = xr.Dataset({"sst": cloudy, "wind": -cloudy, "depth": cloudy.lat * cloudy.lon})
    dataset = dataset.assign(time_bnds=(("time", "nv"), bounds))
    dataset.time.attrs["bounds"] = "time_bnds"
    for i, (dates, units) in enumerate(
        [([5, 6, 7], "hours"), ([0, 2], "days"), ([1, 3, 4], "minutes")]
    ):
        packed = {
            "dtype": "i2",
            "scale_factor": 0.001 * (i + 1),
            "add_offset": i,
            "_FillValue": i - 32767,
        }
        encoding = {"sst": packed, "wind": packed, "time": {"units": f"{units} since 200{i}-01-01"}}
        part = dataset.isel(time=dates).assign_attrs(title="Sea", part=i)
        part = part.transpose("lon", ..., "nv") if i == 2 else part
        part.to_netcdf(f"{i}.nc", encoding=encoding)
    run("fill 0.nc 1.nc 2.nc --var sst out.nc --mask all")
    output = assert_is_filled("out.nc", cloudy, atol=0.002)
    assert_allclose(output.wind.transpose(*cloudy.dims), -cloudy, atol=0.002)
    assert_array_equal(output.time_bnds, bounds)
    assert set(output.depth.dims) == {"lat", "lon"}
    assert (output.attrs["title"], output.attrs.get("part")) == ("Sea", None)
    assert output.sst.units == "degC"


@pytest.mark.parametrize("dated_by", ["dimension", "scalar", "aside", "attribute", "name"])
def test_one_image_in_each_file(dated_by, cloudy, run):
    for i, day in enumerate(cloudy.time.dt.strftime("%Y%m%d").values):
        image = cloudy.isel(time=[i] if dated_by == "dimension" else i).to_dataset()
        image = image.drop_vars("time") if dated_by in ("attribute", "name") else image
        if dated_by == "aside":
            image = image.drop_vars("time").assign_coords(time=cloudy.time[[i]])
        image.attrs = {"time_coverage_start": f"{day}T000000Z"} if dated_by == "attribute" else {}
        image.assign(quality=image.sst > 13).to_netcdf(
            f"day{day if dated_by == 'name' else 9 - i}.nc"
        )
    run("fill day*.nc out.nc --var sst --mask all")
    assert_array_equal(assert_is_filled("out.nc", cloudy).quality, cloudy > 13)


def test_one_packing_and_calendar_stay_as_stored(cloudy, run):
    time = (
        "time",
        np.arange(8, dtype="i4"),
        {"units": "days since 0000-00-00", "calendar": "360_day"},
    )
    dataset = xr.Dataset({"sst": cloudy, "wind": cloudy}).assign_coords(time=time)
    packed = {"wind": {"dtype": "i2", "scale_factor": 0.01, "_FillValue": -1}}
    dataset.isel(time=slice(4)).assign(note=1).to_netcdf("a.nc", encoding=packed)
    later = dataset.isel(time=slice(4, 8))
    later.assign_coords(lat=later.lat.astype("f4")).to_netcdf("b.nc", encoding=packed)
    assert "one form: note" in run("fill b.nc a.nc out.nc --var sst")
    with netCDF4.Dataset("out.nc") as file:
        assert (file["wind"].dtype, file["time"].dtype) == ("i2", "i4")
        assert file["time"].__dict__ == time[2]
        assert_allclose(file["wind"][:].filled(np.nan), cloudy, atol=0.006)


def in_calendar(data, units, calendar):
    return data.assign_coords(time=("time", np.arange(4), {"units": units, "calendar": calendar}))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d[:, 1:], "different grids (10 and 9 along 'lat')"),
        (lambda d: d.assign_coords(lon=d.lon + 0.01), "different grids (in the values of 'lon')"),
        (lambda d: d.assign_attrs(units="K"), "different units (degC and K)"),
        (lambda d: d.rename("wind"), "b.nc: It has no variable 'sst'"),
        (lambda d: d.expand_dims(depth=2), "different dimensions"),
        (lambda d: d[0].drop_vars("time"), "b.nc: It has no time coordinate"),
        (lambda d: in_calendar(d, "days since 2021-01-01", "360_day"), "different calendars"),
        (lambda d: in_calendar(d, "days since 0-0-0", "standard"), "cannot be converted"),
        (
            lambda d: in_calendar(d, "hours since 2020-06-05", "standard"),
            "both hold the date 2020-06-05",
        ),
    ],
)
def test_files_that_make_no_series(change, message, cloudy, refused):
    cloudy[:4].to_netcdf("a.nc")
    change(cloudy[4:]).to_netcdf("b.nc")
    assert message in refused("fill a.nc b.nc out.nc")


@pytest.mark.parametrize(
    ("label", "date"),
    [
        ("AQUA_MODIS.20180801.L3m.DAY.SST.sst.9km.tif", (2018, 8, 1)),
        ("20180801120000-GHRSST.nc", (2018, 8, 1, 12)),
        ("2018-08-01T06:30:15Z", (2018, 8, 1, 6, 30, 15)),
        ("ndvi_2018-08-01_2018-08-16", (2018, 8, 1)),
        ("LC08_L2SP_044034_20180801_20200831_02_T1", (2018, 8, 1)),
        ("MOD13Q1.A2018213.h12v04.061.2021339193347", (2018, 8, 1)),
        ("X2018.08.01", (2018, 8, 1)),
        ("rain_201808", (2018, 8, 1)),
        ("cover 2018", (2018, 1, 1)),
        ("B04_10m", None),
    ],
)
def test_dates_in_labels(label, date):
    assert date_in(label) == (date and datetime(*date))


@pytest.mark.parametrize(
    ("value", "attrs"),
    [
        (np.datetime64("2000-01-02"), {}),
        ("2000-01-02", {}),
        (datetime(2000, 1, 2), {}),
        (24, {"units": "hours since 2000-1-1"}),
        (17522928, {"units": "hours since 1-1-1 00:00:0.0"}),
    ],
)
def test_a_date_has_one_number_however_it_is_stored(value, attrs):
    assert read_times(xr.DataArray([value], attrs=attrs))[0] == [10958]
