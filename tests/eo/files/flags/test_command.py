"""Flags, errors and codes reach the fill from every format."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from gpfda_torch.cli import main
from gpfda_torch.cube.screen.hints import Screened
from gpfda_torch.eo.array_model import ArrayModel
from tests.eo.files.formats.running import FILL, ConstantModel

DIMS = ("time", "lat", "lon")
DATES = pd.date_range("2021-06-01", periods=3)
COUNTS = np.arange(60, dtype="i2").reshape(3, 4, 5) * 10
LEVELS = np.full(COUNTS.shape, 5, "i1")
LEVELS[:, 0, 0], LEVELS[1, 2, 1:3] = 2, 3
TABLE = """site,lon,lat,time,rain,flag,sd
a,1,2,2020-01-01,1.5,A,0.1
a,1,2,2020-01-02,T,A,
a,1,2,2020-01-03,7,X,0.3
b,2,3,2020-01-01,2.5,,0.4
b,2,3,2020-01-02,-5,A,0.5
b,2,3,2020-01-02,3,A,0.6
"""


@pytest.fixture
def given(monkeypatch):
    """The data and the keywords of the last fit."""
    last, fit = {}, ArrayModel.fit

    def spy(self, data, mask, **keywords):
        last.update(keywords, data=data)
        return fit(self, data, mask, **keywords)

    monkeypatch.setattr(ArrayModel, "fit", spy)
    return last


def product(**attrs):
    attrs |= {"scale_factor": 0.01, "add_offset": 273.15}
    return xr.Dataset(
        {"sst": (DIMS, COUNTS.copy(), attrs), "quality_level": (DIMS, LEVELS)},
        {"time": DATES, "lat": 40.0 - np.arange(4), "lon": np.arange(5.0)},
    )


def write_tiff(path, values, nodata=None, scale=1.0, west=0, **tags):
    rasterio = pytest.importorskip("rasterio")
    grid = {"crs": "EPSG:32633", "transform": rasterio.Affine(10, 0, west, 0, -10, 500)}
    with rasterio.open(
        path, "w", "GTiff", 5, 4, 1, dtype=values.dtype, nodata=nodata, **grid
    ) as raster:
        raster.write(values, 1)
        raster.scales = [scale]
        raster.update_tags(**tags)


def read_tiff(path):
    with pytest.importorskip("rasterio").open(path) as raster:
        return raster.read()


@pytest.mark.parametrize("tiled", [False, True])
@pytest.mark.parametrize("output", ["out.nc", "out.zarr"])
def test_rejected_readings_are_filled(output, tiled, run, given, monkeypatch, capsys):
    pytest.importorskip("zarr"), pytest.importorskip("dask")
    monkeypatch.setattr("gpfda_torch.eo.files.inputs.needs_chunks", lambda *_: tiled)
    data = product(nodata=-1)
    data.sst[:, 3, 4] = -1  # land
    data.assign(sd=data.sst.copy(data=COUNTS).assign_attrs(add_offset=0.1)).to_netcdf("in.nc")
    options = "--keep quality_level>=4 --quality quality_level --error sd --outliers flag"
    assert main(f"fill in.nc {output} {options}".split()) == 0
    assert "rejected 5 of the 57 readings" in capsys.readouterr().out
    result = xr.load_dataset(output)
    np.testing.assert_array_equal(result.sst == FILL, LEVELS < 4)
    assert result.sst[:, 3, 4].isnull().all()
    assert result.sst_outlier.shape == COUNTS.shape
    assert given["quality"].dtype.kind == "i"
    np.testing.assert_array_equal(given["quality"], LEVELS)
    np.testing.assert_allclose(given["error"], COUNTS * 0.01 + 0.1)


def test_an_unused_flag_is_noted_and_needs_no_var(run):
    product().to_netcdf("in.nc")
    assert "--quality quality_level, or keep" in (notes := run("fill in.nc out.nc"))
    assert "--keep 'quality_level>=4'" in notes
    assert "not used" not in run("fill out.nc again.nc --quality quality_level")


@pytest.mark.parametrize(
    ("code", "stored"), [("-9999", -9999), ("173.16", -9999), ("0", -27315), ("-1e4", -10000)]
)
def test_a_code_is_stored_or_unpacked(code, stored, run):
    data = product()
    data.sst[1, 1, 1] = stored  # and a stored 0 is a true 273.15 K
    data.to_netcdf("in.nc")
    run(f"fill in.nc out.nc --missing {code} --outliers trust")
    np.testing.assert_array_equal(xr.load_dataset("out.nc").sst == FILL, data.sst == stored)


def test_geotiffs_of_flags_are_matched_by_date(run, refused):
    for day, values, levels in zip(DATES, COUNTS, LEVELS, strict=True):
        write_tiff(f"lst_{day:%F}.tif", values, scale=0.02, nodata=None, _FillValue=590)
        write_tiff(f"qc_{day:%F}.tif", np.where(levels == 5, 0, 65).astype("u1"), nodata=0)
    write_tiff("qc_2021-05-01.tif", np.ones((4, 5), "u1"), nodata=0)
    run("fill lst_*.tif out.tif --keep qc_*.tif[0-1]=0 --missing 100 --outliers flag")
    np.testing.assert_array_equal(
        read_tiff("out.tif") == FILL, (LEVELS < 4) | np.isin(COUNTS, [100, 590])
    )
    assert read_tiff("out_outlier.tif").shape == COUNTS.shape

    write_tiff("moved.tif", LEVELS[0], west=5)
    assert "not on the grid" in refused("fill lst_*.tif new.tif --quality moved.tif")
    assert "lacks the date 2021-06-02" in refused("fill lst_*.tif new.tif --quality qc_*-01.tif")
    assert "also an input" in refused("fill lst_*.tif moved.tif --quality moved.tif --overwrite")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--keep quality_level>5", "None of the 60 readings"),
        ("--quality absent", "neither a variable of the input nor a file"),
        ("--error -1", "no standard deviation"),
        ("--missing T", "only a table"),
        ("--model m.gpfda --missing 3", "A saved model keeps"),
        ("--model m.gpfda --outliers ignore", "A saved model keeps"),
    ],
)
def test_a_faulty_request_is_refused(options, message, refused):
    product().to_netcdf("in.nc")
    assert message in refused(f"fill in.nc out.nc {options}")


def test_a_table_is_screened_row_by_row(run, refused, given):
    Path("in.csv").write_text(TABLE)
    assert "--missing T" in refused("fill in.csv out.csv --error sd")
    options = "--missing T --missing -5 --error sd --outliers flag"
    assert "The flag flag is not used" in run(f"fill in.csv unused.csv {options}")
    assert not run(f"fill in.csv out.csv {options} --keep flag=A, --quality flag")
    result = pd.read_csv("out.csv")
    assert result.rain.tolist() == [1.5, FILL, FILL, 2.5, 3, 3, FILL]
    assert result.rain_filled.tolist() == [False, True, True, False, True, False, True]
    assert result.rain_outlier.dtype == bool
    np.testing.assert_array_equal(given["error"], [[0.1, 0.4], [np.nan, 0.6], [np.nan] * 2])
    assert given["quality"].values[[0, 1, 0], [0, 1, 1]].tolist() == ["A", "A", "(empty)"]


@pytest.mark.parametrize(("code", "count"), [("-9999", 1), ("99.99", 2), ("-6999", 9)])
@pytest.mark.parametrize("trust", [False, True])
def test_an_undeclared_code_in_a_table(code, count, trust, run):
    values = [code] * count + [f"{value:.2f}" for value in np.sin(np.arange(200))]
    rows = [f"s{i % 5},{i % 5},2,{i // 5},{value}" for i, value in enumerate(values)]
    Path("in.csv").write_text("\n".join(["site,lon,lat,time,v", *rows]))
    notes = run("fill in.csv out.csv" + " --outliers trust" * trust)
    assert (pd.read_csv("out.csv").v[:count] == (float(code) if trust else FILL)).all()
    assert trust or (code in notes and "--outliers trust" in notes)


def test_a_code_is_not_averaged_with_a_reading(run, given):
    rows = [f"s{i % 5},{i % 5},2,{i // 5},{np.sin(i):.2f}" for i in range(200)]
    coded = [row.rpartition(",")[0] + ",-6999" for row in rows[:9]]
    Path("in.csv").write_text("\n".join(["site,lon,lat,time,v", *rows, *coded]))
    assert "-6999 occurs 9 times" in run("fill in.csv out.csv")
    assert given["data"].min() >= -1


@pytest.mark.parametrize(("how", "value"), [("flag", 7), ("replace", FILL)])
def test_a_doubted_row_is_marked_or_replaced(how, value, run, monkeypatch):
    def screen(self, sites, times, values, hints):
        return Screened(values, None, values == 7)

    monkeypatch.setattr(ConstantModel, "screen", screen)
    Path("in.csv").write_text(TABLE)
    run(f"fill in.csv out.csv --var rain --missing T --outliers {how}")
    result = pd.read_csv("out.csv")
    assert result.rain[result.rain_outlier].tolist() == [value]
    assert result.rain_filled[2] == (how == "replace")


@pytest.mark.parametrize("site", ["", "station,"])
@pytest.mark.parametrize("output", ["out.csv", "out.nc"])
def test_a_single_series_needs_no_position(site, output, run):
    rows = [f"{site}{row}" for row in ("date,flow", "2020-01-01,2", "2020-01-02,3", "2020-01-03,")]
    Path("in.csv").write_text("\n".join(["Gauge 7", *rows]))
    run(f"fill in.csv {output} --plot out.png")
    result = pd.read_csv(output) if output == "out.csv" else xr.load_dataset(output)
    assert result.flow.values.tolist() == [2, 3, FILL]


@pytest.mark.parametrize("header", ["site", "Local Name"])
def test_several_stations_need_positions(header, refused):
    rows = [f"{site},2020-01-0{day},{day}" for site in "ab" for day in (1, 2, 3)]
    Path("in.csv").write_text("\n".join([f"{header},date,flow", *rows]))
    assert "not a single series" in refused("fill in.csv out.csv")
