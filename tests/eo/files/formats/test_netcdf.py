import os
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from gpfda_torch.eo.arrays.packing import unpack
from tests.eo.files.formats.running import FILL

CONVENTIONS = Path(os.environ.get("GPFDA_DATA", Path(__file__).parents[5] / "shared"))
CONVENTIONS = CONVENTIONS.resolve() / "data" / "conventions"


def assert_faithful(source, output, name):
    """By netCDF4 alone: observations are kept, gaps are filled, and the rest is bit for bit."""
    with netCDF4.Dataset(source) as before, netCDF4.Dataset(output) as after:
        old, new = before[name][:], after[name][:]
        seen = ~np.ma.getmaskarray(np.ma.masked_invalid(old))
        filled = after[f"{name}_filled"][:].astype(bool)
        assert after[name].dimensions == before[name].dimensions
        assert_array_equal(new.filled(np.nan)[seen], old[seen])
        assert (new.filled(np.nan)[filled] == FILL).all()
        assert not (filled & seen).any()
        assert np.ma.getmaskarray(new)[~filled & ~seen].all()
        for key in ("units", "long_name", "grid_mapping", "coordinates", "cell_methods"):
            assert getattr(after[name], key, None) == getattr(before[name], key, None)
        assert after[name].ancillary_variables.endswith(f"{name}_std {name}_filled")
        assert "gpfda fill" in after.history
        assert after.history.endswith(getattr(before, "history", ""))
        for key in set(before.ncattrs()) - {"history"}:
            assert_array_equal(after.getncattr(key), before.getncattr(key))

        before.set_auto_maskandscale(False)
        after.set_auto_maskandscale(False)
        for key in before.variables.keys() - {name}:
            assert after[key].dimensions == before[key].dimensions
            assert after[key].dtype == before[key].dtype
            assert_array_equal(after[key][...], before[key][...])
            np.testing.assert_equal(after[key].__dict__, before[key].__dict__)
        return int(filled.sum())


def with_times(data, units, calendar):
    return data.assign_coords(
        time=("time", np.arange(8) * 30, {"units": units, "calendar": calendar})
    )


def curvilinear(data):
    lon, lat = xr.broadcast(data.lon + 0.1 * data.lat, data.lat)
    data = data.drop_vars(["lon", "lat"]).rename(lon="i", lat="j")
    return data.assign_coords(
        nav_lon=(("i", "j"), lon.values, {"units": "degrees_east"}),
        nav_lat=(("j", "i"), lat.values.T, {"units": "degrees_north"}),
    )


def projected(data):
    data = data.rename(lon="x", lat="y").assign_coords(
        x=np.arange(12) * 30.0, y=np.arange(10) * -30.0
    )
    crs = {"grid_mapping_name": "transverse_mercator", "false_easting": 5e5}
    return data.assign_attrs(grid_mapping="crs").to_dataset().assign(crs=((), 0, crs))


def beyond_the_disc(data):
    dataset = projected(data)
    angle = (dataset.x + dataset.y).where(dataset.x > 0) / 100
    return dataset.assign_coords(lon=angle, lat=-angle)


def positions_on_every_date(data):
    data = curvilinear(data)
    return data.assign_coords(
        {k: data[k].variable.set_dims(data.sizes) for k in ("nav_lon", "nav_lat")}
    )


KINDS = {
    "360 days": lambda d: with_times(d, "days since 2000-02-30", "360_day"),
    "no leap": lambda d: with_times(d, "hours since 0001-01-01", "noleap"),
    "no such origin": lambda d: with_times(d, "days since 0000-00-00", "365_days"),
    "months": lambda d: with_times(d, "months since 1960-01", "standard"),
    "unsorted": lambda d: d.isel(time=[3, 1, 0, 2, 7, 6, 5, 4], lat=slice(None, None, -1)),
    "date line": lambda d: d.assign_coords(lon=(d.lon + 247 + 180) % 360 - 180),
    "0 to 360": lambda d: d.assign_coords(lon=(d.lon + 67) % 360),
    "order": lambda d: d.transpose("lon", "time", "lat"),
    "names": lambda d: d.rename(time="record", lon="Longitude", lat="Latitude"),
    "depth": lambda d: d.expand_dims(depth=[0, 5], member=1, axis=[1, 3]),
    "curvilinear": curvilinear,
    "unlisted positions": lambda d: curvilinear(d).reset_coords(),
    "positions on every date": positions_on_every_date,
    "projected": projected,
    "geostationary": beyond_the_disc,
    "unlisted time": lambda d: d.to_dataset().rename_dims(time="n").reset_coords(),
}


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_grid_and_calendar_is_kept(kind, cloudy, run, fits):
    KINDS[kind](cloudy).to_netcdf("in.nc")
    run("fill in.nc out.nc")
    gaps = int((cloudy.isnull() & cloudy.notnull().any("time")).sum())
    assert assert_faithful("in.nc", "out.nc", "sst") == gaps * len(fits)
    assert [len(fit["times"]) for fit in fits] == [8] * (2 if kind == "depth" else 1)
    assert fits[0]["lonlat"] == (kind not in ("projected", "geostationary"))


@pytest.mark.parametrize("model", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_a_providers_file_loses_nothing_and_no_fill_wraps(model, run):
    with netCDF4.Dataset("in.nc", "w", format=model) as file:
        file.setncatts({"title": "A provider's file", "history": "made"})
        for dim, size in {"time": None, "lat": 2, "lon": 3, "nv": 2, "chars": 4}.items():
            file.createDimension(dim, size)

        def add(name, dtype, dims, values, fill_value=None, **attrs):
            variable = file.createVariable(name, dtype, dims.split(), fill_value=fill_value)
            variable[:] = values
            variable.setncatts(attrs)

        packing = {"scale_factor": np.float32(0.01), "add_offset": np.float32(273.15)}
        counts = np.arange(12).reshape(2, 2, 3)
        add("time", "i4", "time", [15, 45], units="days since 1-1-1", bounds="time_bnds")
        add("time_bnds", "i4", "time nv", [[0, 30], [30, 60]])
        add("lat", "i2", "lat", [100, 200], scale_factor=0.1)
        add("lon", "f4", "lon", [0, 1, 2])
        add("label", "S1", "time chars", np.array([list("june"), list("july")], "S1"))
        add("wind", "i2", "time lat lon", counts, fill_value=3, **packing)
        limits = {"valid_range": np.array([0, 10], "i2"), "missing_value": np.int16(1)}
        add("sst", "i2", "time lat lon", counts, 2, **packing, **limits, cell_methods="time: mean")
    run("fill in.nc out.nc --var sst")
    assert assert_faithful("in.nc", "out.nc", "sst") == 3
    with netCDF4.Dataset("out.nc") as file:
        assert file.dimensions["time"].isunlimited()


def test_cells_that_were_never_written_are_gaps(cloudy, run):
    cloudy.fillna(netCDF4.default_fillvals["f4"]).to_netcdf(
        "in.nc", encoding={"sst": {"_FillValue": None}}
    )
    run("fill in.nc out.nc --mask all")
    assert assert_faithful("in.nc", "out.nc", "sst") == cloudy.isnull().sum()


@pytest.mark.parametrize(
    ("stored", "attrs"),
    [
        (np.array([-999, 0.1, 5], "f4"), {"valid_range": np.array([-5, 5], "f4")}),
        (np.array([9, 0.1, 0], "f4"), {"valid_max": 0.1}),
        (np.array([1e20, 0.1, 0], "f4"), {"missing_value": 1e20}),
        (np.array([-99, 0.1, 0], "f4"), {"missing_value": "-99", "valid_range": "any"}),
        (np.array([-1, 0, 7], "i2"), {"valid_min": 0, "scale_factor": 0.1, "add_offset": 273.15}),
        (np.array([900, 10, 20], "i2"), {"valid_max": np.float32(3), "scale_factor": 0.1}),
        (np.array([9, 7500, 9000], "u2"), {"valid_range": [7500.0, 65535.0], "scale_factor": 0.02}),
        (
            np.array([-2, -6, 0], "i1"),
            {"valid_range": np.array([0, -6], "i1"), "_Unsigned": "true"},
        ),
        (np.array([-1, -6, 0], "i1"), {"_FillValue": np.int8(-1), "_Unsigned": "true"}),
    ],
)
def test_markers_and_values_outside_the_valid_range_are_gaps(stored, attrs):
    assert unpack(xr.Variable("x", stored, attrs)).isnull().values.tolist() == [True, False, False]


def test_a_rival_variable_is_asked_about_but_weights_are_not(cloudy, run, refused):
    dataset = xr.Dataset(
        {"weights": np.cos(cloudy.lat), "land": cloudy[0].drop_vars("time"), "sst": cloudy}
    )
    dataset.to_netcdf("one.nc")
    run("fill one.nc out.nc")
    dataset.assign(salt=cloudy.expand_dims(depth=2)).to_netcdf("two.nc")
    assert "sst, salt. Choose one with --var" in refused("fill two.nc new.nc")


def test_the_inputs_own_std_is_not_overwritten(cloudy, run):
    xr.Dataset({"sst": cloudy, "sst_std": cloudy / 9}).to_netcdf("in.nc")
    assert "kept as sst_std_input" in run("fill in.nc out.nc --var sst")
    assert_array_equal(xr.load_dataset("out.nc").sst_std_input, cloudy / 9)


def test_stations_with_names_and_unlisted_positions(stations, run):
    stations.reset_coords().to_netcdf("in.nc", format="NETCDF3_64BIT", engine="netcdf4")
    run("fill in.nc out.nc")
    assert assert_faithful("in.nc", "out.nc", "sst")


def test_an_axis_that_is_not_known_as_time_is_pointed_out(cloudy, run):
    cloudy[:2].drop_vars("time").rename(time="record").to_netcdf("in.nc")
    assert "each image along record is filled alone" in run("fill in.nc out.nc")


def test_unusual_types_do_not_fail_after_the_fit(cloudy, run):
    cloudy.assign_attrs(grid_mapping="crs").to_netcdf("in.nc")
    with netCDF4.Dataset("in.nc", "a") as file:
        file.createVariable("crs", "S1").grid_mapping_name = "latitude_longitude"
        file.createVariable("ragged", file.createVLType("i4", "list"), "time")
        file.createVariable("pair", file.createCompoundType(np.dtype("f4, i4"), "two"), "time")
    assert "compound or ragged: ragged, pair" in run("fill in.nc out.nc")
    with netCDF4.Dataset("out.nc") as file:
        assert (file["crs"].shape, file["crs"].grid_mapping_name) == ((), "latitude_longitude")


def test_groups_are_merged(cloudy, run):
    swath = curvilinear(cloudy[0]).reset_coords()
    swath[["sst"]].assign_attrs(level=2).to_netcdf("in.nc", group="geophysical_data")
    swath[["nav_lon", "nav_lat"]].to_netcdf("in.nc", mode="a", group="navigation_data")
    assert "groups" in run("fill in.nc out.nc")
    output = xr.load_dataset("out.nc")
    assert_array_equal(output.sst, swath.sst.fillna(FILL))
    assert_array_equal(output.nav_lon, swath.nav_lon)
    assert output.attrs["geophysical_data_level"] == 2


@pytest.mark.parametrize("model", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_a_file_cut_short_is_refused(model, cloudy, refused):
    cloudy.to_netcdf("in.nc", format=model, engine="netcdf4")
    Path("in.nc").write_bytes(Path("in.nc").read_bytes()[:-500])
    assert "Check that it is complete" in refused("fill in.nc out.nc")


def test_a_mask_comes_from_a_variable_or_a_file(cloudy, run):
    east = (cloudy.lon > -67) & (cloudy.lat > 0)
    xr.Dataset({"sst": cloudy, "east": east.astype("i1")}).to_netcdf("in.nc")
    xr.Dataset({"water": east.where(east)}).to_netcdf("mask.nc")
    for mask in ("east", "mask.nc"):
        run(f"fill in.nc out.nc --mask {mask} --overwrite")
        assert_array_equal(xr.load_dataset("out.nc").sst_filled, cloudy.isnull() & east)


def test_cdos_absolute_times_are_dates(cloudy, run, fits):
    time = ("time", [20200131.5, 20200201.0], {"units": "day as %Y%m%d.%f"})
    cloudy[:2].assign_coords(time=time).to_netcdf("in.nc")
    run("fill in.nc out.nc")
    assert_allclose(np.diff(fits[0]["times"]), [0.5])


@pytest.mark.skipif(not CONVENTIONS.is_dir(), reason="data/conventions is not under $GPFDA_DATA")
@pytest.mark.parametrize(
    ("file", "name", "dates", "year"),
    [
        ("reduced.nc", "sst", 1, None),
        ("sub.nc", "u", 10, 365.2425),
        ("c201923412.out1_4.nc", "wvh", 1, None),
        ("A1B_north_america.nc", "air_temperature", 240, 360),
        ("toa_brightness_stereographic.nc", "data", 1, None),
        ("b003_TS_200-299.nc", "TS", 100, 365),
    ],
)
def test_real_files(file, name, dates, year, run, refused, fits):
    Path("in.nc").symlink_to(CONVENTIONS / file)
    rivals = file in ("reduced.nc", "sub.nc")
    if rivals:
        assert "--var" in refused("fill in.nc out.nc")
    assert not run("fill in.nc out.nc" + f" --var {name}" * rivals)
    assert_faithful("in.nc", "out.nc", name)
    assert len(fits[0]["times"]) == dates
    assert fits[0]["cycles"][:1] == ((year,) if year else ())
