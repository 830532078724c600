"""`--times`, `--smooth` and `--draws`, with short fits of the real model."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import gpfda_torch as gf
from gpfda_torch.cli import main
from gpfda_torch.eo.dask import chunked
from tests.eo.files.formats.running import fits, refused  # noqa: F401
from tests.eo.short_fits import short_fits  # noqa: F401

DATES = pd.to_datetime(["2020-01-02 00:00", "2020-01-02 08:00", "2020-01-09 00:00"])
ALL = "--times 2020-01-09,2020-01-02,2020-01-02T08:00 --smooth --draws 3"


@pytest.fixture(autouse=True)
def cube(tmp_path, monkeypatch):
    """Six days in whole numbers, with bounds and a flag, as in.nc. Three pixels are in.csv."""
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    t, y, x = np.indices((6, 6, 7))
    values = np.sin(x / 3 + t / 4) + y / 5 + rng.normal(0, 0.05, t.shape)
    values[rng.random(t.shape) < 0.25] = np.nan
    coords = {"time": pd.date_range("2020-01-01", periods=6), "lat": y[0, :, 0], "lon": x[0, 0]}
    cube = xr.DataArray(values, coords, name="sst", attrs={"ancillary_variables": "sensor"})
    days = np.arange(6, dtype="i2")
    attrs = {"units": "days since 2020-01-01", "bounds": "time_bnds", "actual_range": [0, 5]}
    stored = cube.to_dataset().assign_coords(time=("time", days, attrs))
    stored = stored.assign(sensor=("time", days), time_bnds=(("time", "nv"), np.c_[days, days + 1]))
    stored = stored.assign(depth=cube.lat * cube.lon).assign_attrs(time_coverage_end="2020-01-06")
    stored.to_netcdf("in.nc", unlimited_dims=["time"])
    table = cube[:, 0, :3].to_dataframe().reset_index()
    table.assign(site="s" + table.lon.astype(str), note="a").to_csv("in.csv", index=False)
    return cube


def fill(words):
    assert main(["fill", *words.split()]) == 0


def test_netcdf_holds_the_library_s_result_and_nothing_of_the_old_dates(cube, capsys):
    fill(f"in.nc out.nc {ALL} --plot out.png")
    output, printed = xr.load_dataset("out.nc"), capsys.readouterr()
    expected = gf.fill(cube, times=DATES, smooth=True, draws=3)
    assert_array_equal(output.time, DATES)
    assert set(output) == {*expected, "depth"}
    for name in expected:
        assert_allclose(output[name], expected[name], atol=1e-5)
    assert output.time.attrs == {}
    assert "time_coverage_end" not in output.attrs
    assert output.draw.attrs["standard_name"] == "realization"
    assert output.sst.attrs["ancillary_variables"] == "sst_std sst_filled sst_smooth"
    assert output.sst_smooth.attrs["ancillary_variables"] == "sst_smooth_std"
    assert "hold for: sensor, time_bnds." in printed.err
    assert "of the 126 cells" in printed.out
    assert "stay empty" not in printed.out


def test_a_saved_model_s_draws_apply_unless_a_flag_is_given(capsys):
    fill("in.nc a.nc --smooth --draws 2 --save-model m.gpfda")
    fill("in.nc b.nc --model m.gpfda")
    xr.testing.assert_equal(xr.load_dataset("a.nc"), xr.load_dataset("b.nc"))
    fill("in.nc c.nc --model m.gpfda --no-smooth --draws 0")
    assert not {"sst_smooth", "sst_draws", "draw"} & set(xr.load_dataset("c.nc").variables)
    fill("a.nc d.nc --model m.gpfda --draws 3")  # an earlier output, whose draws make way
    again = xr.load_dataset("d.nc")
    assert (again.sst_draws.sizes["draw"], again.sst_draws_input.sizes["draw_input"]) == (3, 2)


def test_geotiff_bands_are_labelled_by_date_and_draw(cube):
    fill(f"in.nc out.tif {ALL}")
    labels = ["2020-01-02", "2020-01-02 08:00:00", "2020-01-09"]
    with rasterio.open("out_smooth_std.tif") as raster:
        assert list(raster.descriptions) == labels
    with rasterio.open("out_draws.tif") as raster:
        assert list(raster.descriptions) == [f"{t} draw {k}" for k in range(3) for t in labels]
        assert raster.tags(4)["draw"] == "1"
        draws = raster.read().reshape(3, 3, 6, 7)[:, 0, ::-1]
    seen = cube[1].notnull().values
    assert_array_equal(draws[:, seen], np.tile(cube[1].values[seen], (3, 1)))
    assert (draws[:, ~seen].std(axis=0) > 0).all()


def test_a_table_gets_rows_for_the_dates_and_columns_for_the_draws(cube, capsys):
    fill(f"in.csv out.csv {ALL}")
    assert "15 of the input's 18 rows" in capsys.readouterr().err
    fill(f"in.csv out.nc {ALL}")
    table, expected = pd.read_csv("out.csv", parse_dates=["time"]), xr.load_dataset("out.nc")
    assert_array_equal(table.time, DATES.repeat(3))
    assert_array_equal(expected.time, DATES)
    assert (expected.time.standard_name, expected.time.encoding["dtype"]) == ("time", "float64")
    assert expected.lon.units == "degrees_east"
    assert table.site.tolist() == ["s0", "s1", "s2"] * 3
    assert table.lon.tolist() == [0, 1, 2] * 3
    assert table.note.notna().tolist() == [True] * 3 + [False] * 6
    assert table.sst_filled.tolist() == [*cube[1, 0, :3].isnull().values, *[True] * 6]
    for name in ("sst", "sst_std", "sst_smooth", "sst_smooth_std"):
        assert_allclose(table[name], expected[name].values.ravel())
    assert_allclose(table.filter(like="sst_draw_").T, expected.sst_draws.values.reshape(3, -1))


@pytest.mark.parametrize("output", ["out.nc", "out.zarr"])
def test_draws_decide_for_tiles_and_each_is_filled_once(cube, output, monkeypatch, capsys):
    monkeypatch.setattr("gpfda_torch.eo.memory.capacity", lambda device: 400_000)
    calls, records = [], chunked._records
    monkeypatch.setattr(chunked, "_records", lambda *args: calls.append(1) or records(*args))
    fill(f"in.nc {output} --times 12h --draws 10 --smooth --plot out.png")
    assert "in tiles" in capsys.readouterr().out
    assert len(calls) == 1
    draws = xr.load_dataset(output).sst_draws
    assert draws.shape == (10, 11, 6, 7)
    assert draws.notnull().all()
    assert_array_equal(draws[4, ::2].where(cube.notnull()), cube)
    fill("in.nc plain.nc")
    assert "in tiles" not in capsys.readouterr().out


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("in.nc out.nc --times 2020-02-30", "runs from 2020-01-01 to 2020-01-06"),
        ("in.nc out.nc --draws 900000000", "Ask for fewer draws or a smaller region."),
        ("in.nc out.tif --draws 11000", "66,000 bands"),
        ("in.nc old.tif --draws 2", "old_draws.tif already exists"),
        ("in.csv out.csv --draws 900000000", "Ask for fewer draws or a smaller region."),
        ("in.csv out.csv --draws 10 --times 1s", "too large to write as CSV"),
        ("image.nc out.nc --times 1D", "at least two dates"),
        ("draw.nc out.nc --draws 2", "Rename it in the input"),
        ("series.nc out.nc --times last --plot out.png", "makes no picture"),
    ],
)
def test_refusals_come_before_the_fit(cube, words, message, refused, monkeypatch):  # noqa: F811
    monkeypatch.setattr("gpfda_torch.eo.files.tables.writing.capacity", lambda device: 1e9)
    Path("old_draws.tif").write_text("precious")
    cube[:1].to_netcdf("image.nc")
    cube.expand_dims(draw=[1, 2]).to_netcdf("draw.nc")
    cube[:, 0, 0].to_netcdf("series.nc")
    assert message in refused(f"fill {words}")
