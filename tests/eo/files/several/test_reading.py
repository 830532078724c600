"""Several variables and covariates reach the fill from every format, and return to it."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from gpfda_torch.eo.array_model import ArrayModel

DIMS = ("time", "lat", "lon")
GRID = {
    "time": pd.date_range("2021-06-01", periods=3),
    "lat": 40.0 - np.arange(4),
    "lon": np.arange(5.0),
}
RED = np.where(np.arange(60) % 7 == 3, np.nan, np.arange(60) + 1.0).reshape(3, 4, 5)
HEIGHT = np.arange(20.0).reshape(4, 5) * 10
TABLE = """site,lon,lat,time,tmax,tmin,height,index_of_day,wind,kind,flag
a,1,2,2020-01-01,11.50,1,100,0.5,3,town,A
a,1,2,2020-01-02,,2,,0.7,-99,town,A
b,2,3,2020-01-01,13,,900,0.5,5,farm,X
b,2,3,2020-01-02,14,4,900,0.7,6,farm,A
a,1,2,2020-01-03,15,5,100,0.1,7,town,A
b,2,3,2020-01-04,16,6,900,0.2,8,farm,A
"""


@pytest.fixture
def given(monkeypatch):
    """What the last fit got. The fill puts 100 in the first variable's gaps, 200 in the next's."""
    last = {}

    def fit(self, data, mask, covariates, **keywords):
        covariates = {each.name: each.compute() for each in covariates or ()}
        last.update(keywords, data=data, mask=mask, model=self, covariates=covariates)

    def fill(self, data, mask, **keywords):
        arrays = data.data_vars if isinstance(data, xr.Dataset) else {data.name: data}
        result = xr.Dataset(attrs={"gpfda_model": "A constant"})
        for k, (name, array) in enumerate(arrays.items(), 1):
            result[name], result[f"{name}_std"] = array.fillna(100 * k), xr.full_like(array, k)
            result[f"{name}_filled"] = array.isnull()
            if isinstance(self.transform, dict) and name in self.transform:
                result[f"{name}_lower"] = result[f"{name}_upper"] = result[name]
        return result

    monkeypatch.setattr(ArrayModel, "fit", fit)
    monkeypatch.setattr(ArrayModel, "fill", fill)
    return last


@pytest.fixture
def scene(run):
    scene = xr.Dataset(
        {
            "height": (DIMS[1:], HEIGHT),
            "red": (DIMS, RED),
            "nir": (DIMS, 2 * RED[::-1]),
            "red_std": (DIMS, np.ones(RED.shape)),
            "qa": (DIMS, np.indices(RED.shape).sum(0).astype("i1") % 2),
        },
        GRID,
    )
    scene.to_netcdf("in.nc")
    return scene


@pytest.mark.parametrize("output", ["out.nc", "out.zarr"])
def test_all_means_the_quantities_on_the_grid_and_dates(run, given, scene, output):
    assert "means red, nir, and not height, qa." in run(f"fill in.nc {output} --var all")
    with xr.open_dataset(output) as out:
        np.testing.assert_array_equal(out.red, scene.red.fillna(100))
        np.testing.assert_array_equal(out.nir, scene.nir.fillna(200))
        np.testing.assert_array_equal(out.nir_filled, scene.nir.isnull())
        assert out.nir.ancillary_variables == "nir_std nir_filled"
        assert out.history.count("gpfda fill") == 1


def test_a_static_map_in_each_file_of_a_series_is_not_filled(run, given, scene):
    for day in range(3):
        scene.isel(time=day, drop=True).to_netcdf(f"day_2021-06-0{day + 1}.nc")
    run("fill day_*.nc out.nc --var all --covariate height")
    assert list(given["data"]) == ["red", "nir"]
    np.testing.assert_array_equal(given["data"].nir, scene.nir)
    np.testing.assert_array_equal(given["covariates"]["height"], HEIGHT)
    run("fill day_*.nc other.nc --var all")
    assert list(given["data"]) == ["red", "nir"]


def test_options_are_for_all_variables_or_for_one(run, given, scene):
    options = "--transform log --transform nir=none --error 0.1 --error red=red_std"
    run(f"fill in.nc out.nc --var red --var nir {options} --quality nir=qa --missing 2")
    assert given["model"].transform == {"red": "log"}
    assert given["model"].missing == {"red": [2], "nir": [2]}
    assert (given["error"]["red"].name, given["error"]["nir"]) == ("red_std", 0.1)
    assert list(given["quality"]) == ["nir"]


def test_a_test_of_flags_holds_for_every_variable(run, given, scene):
    run("fill in.nc out.nc --var red --var nir --keep height<100")
    for name in ("red", "nir"):
        np.testing.assert_array_equal(given["data"][name], scene[name].where(scene.height < 100))
    assert given["mask"].all()


def test_each_variable_gets_its_own_geotiffs(run, refused, given, scene):
    rasterio = pytest.importorskip("rasterio")
    run("fill in.nc out.tif --var red --var nir --transform red=log")
    assert len(list(Path().glob("out_red*.tif"))) == 5
    with rasterio.open("out_nir.tif") as raster:
        np.testing.assert_array_equal(raster.read(), scene.nir.fillna(200))
    assert "out_red.tif already exists" in refused("fill in.nc out.tif --var all")
    assert "'b'" in refused("fill out_red.tif new.nc --var a --var b")


@pytest.mark.parametrize("tiled", [False, True])
def test_covariates_come_from_files_in_any_order(run, given, scene, monkeypatch, tiled):
    pytest.importorskip("rioxarray")
    monkeypatch.setattr("gpfda_torch.eo.files.inputs.needs_chunks", lambda *_: tiled)
    scene.height.rename(lon="x", lat="y").rio.write_crs(4326).rio.to_raster("dem_2000.tif")
    classes = (scene.height > 50).astype("i1").assign_attrs(flag_values=[0, 1])
    other = xr.Dataset({"red": scene.nir, "biome": classes, "nao": ("time", [1.0, 2.0, 4.0])})
    other.isel(time=[2, 0, 1], lat=slice(None, None, -1)).to_netcdf("other.nc")
    for day in range(3):
        scene.nir.rename("air").isel(time=[day]).to_netcdf(f"air_{day}.nc")
    files = "--covariate dem_2000.tif --covariate other.nc --covariate air_*.nc"
    run(f"fill in.nc out.nc --var red {files}")
    expected = {"dem": HEIGHT, "red_covariate": scene.nir, "biome": classes, "nao": [1, 2, 4]}
    assert list(given["covariates"]) == [*expected, "air"]
    for name, values in (expected | {"air": scene.nir}).items():
        np.testing.assert_array_equal(given["covariates"][name], values)
    assert "flag_values" in given["covariates"]["biome"].attrs


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--var red --var height", "give the one with fewer dimensions to --covariate"),
        ("--var red --var red", "given twice"),
        ("--var red --var red_std", "an output of red"),
        ("--var red --var qa --quality qa", "qa holds classes, a quality or errors"),
        ("--var all --var red", "Give all alone"),
        ("--var all --transform blue=log", "name one of: red, nir"),
        ("--var all --error blue=1", "name one of: red, nir"),
        ("--var red --covariate red", "both filled and a covariate"),
        ("--var red --covariate in.nc", "is an input"),
        ("--var red --covariate slope", "neither a variable of the input nor a file"),
        ("--var red --covariate moved.nc", "it has 5 of lon from 0.5 to 4.5"),
        ("--var red --covariate short.nc", "lacks the date 2021-06-03"),
    ],
)
def test_faults_are_named_before_the_fit(refused, scene, options, message):
    scene.height.assign_coords(lon=scene.lon + 0.5).to_netcdf("moved.nc")
    scene.nir[:2].to_netcdf("short.nc")
    assert message in refused(f"fill in.nc out.nc {options}")


def test_a_covariate_is_never_overwritten(refused, scene):
    scene.height.to_netcdf("dem.nc")
    assert "also an input" in refused("fill in.nc dem.nc --var red --covariate d*.nc --overwrite")


def test_covariate_columns_get_the_dimensions_that_they_need(run, given):
    Path("in.csv").write_text(TABLE)
    names = " ".join(f"--covariate {name}" for name in ("height", "index_of_day", "wind", "kind"))
    run(f"fill in.csv out.csv --var all {names} --missing -99")
    height, index, wind, kind = given["covariates"].values()
    assert (height.dims, height.values.tolist()) == (("site",), [100, 900])
    assert (index.dims, index.values.tolist()) == (("time",), [0.5, 0.7, 0.1, 0.2])
    assert (kind.dims, kind.values.tolist()) == (("site",), ["town", "farm"])
    np.testing.assert_array_equal(wind, [[3, 5], [np.nan, 6], [7, np.nan], [np.nan, 8]])
    lines = Path("out.csv").read_text().splitlines()
    assert lines[0].endswith("kind,flag,tmax_std,tmax_filled,tmin_std,tmin_filled")
    assert lines[1:4] + lines[7:8] == [
        "a,1,2,2020-01-01,11.50,1,100,0.5,3,town,A,1.0,False,2.0,False",
        "a,1,2,2020-01-02,100.0,2,,0.7,-99,town,A,1.0,True,2.0,False",
        "b,2,3,2020-01-01,13,200.0,900,0.5,5,farm,X,1.0,False,2.0,True",
        "b,2,3,2020-01-03,100.0,200.0,,,,,,1.0,True,2.0,True",
    ]


def test_all_leaves_out_a_tables_static_maps_and_earlier_outputs(run, given):
    Path("in.csv").write_text(TABLE)
    run("fill in.csv out.csv --var tmax --var tmin")
    run("fill out.csv again.nc --var all --covariate index_of_day --missing -99")
    assert list(given["data"]) == ["tmax", "tmin", "wind"]


def test_classes_that_are_spelt_in_two_ways_are_joined_or_noted(run, given):
    command = "fill in.csv out.csv --var tmax --covariate kind --overwrite"
    table = TABLE.replace("town", "cite\u0301", 1).replace("town", "cit\u00e9")
    Path("in.csv").write_text(table, encoding="utf-8")
    run(command)
    assert given["covariates"]["kind"].values.tolist() == ["cit\u00e9", "farm"]
    Path("in.csv").write_text(TABLE.replace("town", "TOWN", 1))
    assert "'town' and 'TOWN' are taken as two classes" in run(command)


def test_faulty_covariates_of_a_table_are_refused(refused):
    Path("in.csv").write_text(TABLE.replace(",7,town", ",7 kn,town"))
    Path("dem.tif").touch()
    command = "fill in.csv out.csv --var tmax --covariate"
    assert "Line 6, column 'wind'" in refused(f"{command} wind")
    assert "as a column" in refused(f"{command} dem.tif")
    assert "both filled and a covariate" in refused(f"{command} TMAX")
