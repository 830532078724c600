"""Corners of CF, the NetCDF guide and Zarr."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from gpfda_torch.eo.arrays.packing import unpack
from tests.eo.files.formats.running import FILL

NAN = np.nan


@pytest.mark.filterwarnings("ignore:A valid range")
@pytest.mark.parametrize(
    ("dtype", "stored", "attrs", "values"),
    [
        ("i1", [1, -56, -3], {"valid_range": np.array([0, 250], "i2")}, [1, 200, NAN]),
        ("i1", [1, -56, -3], {"valid_range": np.array([0, -6], "i1")}, [1, 200, NAN]),
        ("i1", [1, -56, -1], {"valid_min": 0, "valid_max": 255, "_FillValue": -1}, [1, 200, NAN]),
        ("i1", [1, -56, 99], {"valid_range": np.array([0, 100], "i2")}, [1, NAN, 99]),
        ("i1", [1, -56, -1], {"_Unsigned": "True", "missing_value": 255}, [1, 200, NAN]),
        ("u1", [1, 246, 128], {"_Unsigned": "false", "_FillValue": np.uint8(128)}, [1, -10, NAN]),
        ("i2", [10, 20000], {"scale_factor": 0.01, "valid_range": [0.0, 1e4]}, [0.1, NAN]),
        ("i2", [10, 20000], {"scale_factor": 0.01, "valid_range": [0.0, 400.0]}, [0.1, 200]),
    ],
)
def test_signs_and_ranges(dtype, stored, attrs, values):
    assert_allclose(unpack(xr.Variable("x", np.array(stored, dtype), attrs)), values)


@pytest.mark.parametrize("fill", [-9999, 0])
def test_chunks_that_were_never_written_to_zarr_3(fill, cloudy, run):
    zarr = pytest.importorskip("zarr")
    xr.Dataset(coords=cloudy.coords).to_zarr("in.zarr", zarr_format=3, consolidated=False)
    layout = {"shape": cloudy.shape, "chunks": (1, 10, 12), "dimension_names": cloudy.dims}
    array = zarr.open_group("in.zarr").create_array("sst", dtype="f4", fill_value=fill, **layout)
    array[:-1] = cloudy.values[:-1]
    notes = run("fill in.zarr out.nc --mask all --outliers trust")
    assert ("1 of the 8 chunks of sst are not in the store" in notes) == (fill == 0)
    assert_array_equal(xr.load_dataset("out.nc").sst[-1], FILL if fill else 0)


@pytest.mark.parametrize("layout", ["axes", "2-D", "parent", "cousin"])
def test_sibling_groups_keep_their_own_coordinates(layout, cloudy, run, fits):
    xr.Dataset().to_netcdf("in.nc")
    for group, shift in {"north": 0, "south": -100}.items():
        data = cloudy.assign_coords(lat=cloudy.lat.values + shift, lon=cloudy.lon.values)
        data["time"] = cloudy.time + np.timedelta64(shift, "D")
        dataset = data.to_dataset()
        if layout != "axes":
            lat, lon = (array.values for array in xr.broadcast(data.lat, data.lon))
            dataset = dataset.drop_vars(["lat", "lon"]).rename_dims(lat="j", lon="i")
            dataset = dataset.assign(lat=(("j", "i"), lat), lon=(("j", "i"), lon))
        frame = f"{group}/geo" if layout == "cousin" else group
        values = f"{group}/data" if layout in ("parent", "cousin") else group
        dataset[["sst"]].drop_vars(dataset.coords).to_netcdf("in.nc", mode="a", group=values)
        dataset.drop_vars("sst").to_netcdf("in.nc", mode="a", group=frame)
    for group in ("north", "south"):
        run(f"fill in.nc {group}.nc --var {values.replace('south', group)}/sst")
    assert_allclose(fits[1]["sites"], fits[0]["sites"] - [0, 100])
    assert_allclose(fits[1]["times"], fits[0]["times"] - 100)


def test_a_palette_is_no_rival_of_an_image(cloudy, run):
    palette = ("rgb", "colour"), np.zeros((3, 256), "u1")
    xr.Dataset({"sst": cloudy[0], "palette": palette}).to_netcdf("in.nc")
    run("fill in.nc out.nc")
    assert_array_equal(xr.load_dataset("out.nc").sst, cloudy[0].fillna(FILL))


def test_integer_dates_are_dates_and_stay_integers(cloudy, run, fits):
    dates = [20191231, 20200131, 20200229]
    cloudy[:3].rename(time="date").assign_coords(date=dates).to_netcdf("in.nc")
    run("fill in.nc out.nc")
    assert (np.diff(fits[0]["times"]).tolist(), fits[0]["cycles"]) == ([31, 29], (365.2425, 1))
    assert_array_equal(xr.load_dataset("out.nc").date, dates)


def test_infinities_in_tiles_are_gaps_with_one_note(cloudy, run, monkeypatch):
    pytest.importorskip("dask")
    monkeypatch.setattr("gpfda_torch.eo.files.inputs.needs_chunks", lambda *args: True)
    data = cloudy.fillna(cloudy.mean())
    data[0, 0, 0], data[1, -1, -1] = -np.inf, np.inf
    data.to_netcdf("in.nc")
    assert run("fill in.nc out.nc").count("infinite values of sst are taken as gaps") == 1
    np.testing.assert_array_equal(xr.load_dataset("out.nc").sst_filled, np.isinf(data))


@pytest.mark.parametrize("limits", ["0, 1000", "{0,1000}", "0 1000"])
def test_packing_that_is_written_as_text(limits, run, refused):
    counts = xr.DataArray(np.int16([[100, 200], [300, 1001]]), {"y": [0, 1], "x": [0, 1]}, name="v")
    counts.attrs = {"scale_factor": "0.01", "add_offset": "5", "valid_range": limits}
    counts.to_netcdf("in.nc")
    run("fill in.nc out.nc")
    np.testing.assert_allclose(xr.load_dataset("out.nc").v, [[6, 7], [8, FILL]])
    counts.assign_attrs(scale_factor="see the manual").to_netcdf("in.nc")
    assert "is no number" in refused("fill in.nc other.nc")
