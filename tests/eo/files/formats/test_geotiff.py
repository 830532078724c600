from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from tests.eo.files.formats.running import FILL
from tests.eo.files.formats.test_netcdf import CONVENTIONS, curvilinear

pytest.importorskip("rioxarray")
rasterio = pytest.importorskip("rasterio")
Affine = rasterio.Affine

UTM = Affine(30, 0, 500_000.1, 0, -30, 4_000_000.7)
COUNTS = np.arange(1, 61, dtype="i2").reshape(3, 4, 5)
COUNTS[1, 1:3, 2] = -1
DATES = ["2020-06-09", "NDVI_20200601", "A2020154"]


def write(path, values, crs="EPSG:32618", transform=UTM, nodata=-1, **properties):
    sizes = dict(zip(["count", "height", "width"], values.shape, strict=True))
    place = {"crs": crs, "transform": transform}
    with rasterio.open(
        path, "w", "GTiff", dtype=values.dtype, nodata=nodata, **sizes, **place
    ) as file:
        file.write(values)
        file.update_tags(source="a test")
        file.update_tags(1, sensor="A", STATISTICS_MAXIMUM=20)
        for key, value in properties.items():
            setattr(file, key, value)


@pytest.mark.parametrize(
    ("crs", "transform"),
    [
        ("EPSG:32618", UTM),
        ("EPSG:32618", Affine(24, 18, 500_000.1, 18, -24, 4_000_000.7)),
        ("EPSG:4326", Affine(0.1, 0, 179.8, 0, -0.1, 10)),
        (None, UTM),
    ],
)
def test_bands_as_dates(crs, transform, run, fits):
    scaling = {"scales": [0.5, 0.25, 2], "offsets": [1, 2, 3]}
    write("in.tif", COUNTS, crs, transform, descriptions=DATES, units=["K"] * 3, **scaling)
    assert not run("fill in.tif out.tif")
    assert_array_equal(np.diff(fits[0]["times"]), [1, 7])
    assert fits[0]["lonlat"] == (crs == "EPSG:4326")
    assert (
        np.isclose(fits[0]["sites"], rasterio.transform.xy(transform, 0, 1), rtol=1e-12)
        .all(axis=1)
        .any()
    )

    physical = (COUNTS.T * scaling["scales"] + scaling["offsets"]).T
    for suffix, expected in {
        "": np.where(COUNTS < 0, FILL, physical),
        "_std": np.where(COUNTS < 0, 2, 0.5),
        "_filled": COUNTS < 0,
    }.items():
        with rasterio.open(f"out{suffix}.tif") as file:
            assert_array_equal(file.read(), expected)
            assert (file.crs, file.transform, file.scales) == (crs, transform, (1, 1, 1))
            assert list(file.descriptions) == DATES
            assert file.units[0] == (None if suffix == "_filled" else "K")
            assert (file.tags()["source"], file.tags(1)) == ("a test", {"sensor": "A"})
            assert "gpfda fill" in file.tags()["history"]


def test_files_as_dates_to_geotiff_and_netcdf(run):
    for band, date in zip(COUNTS, DATES, strict=True):
        write(f"v_{date}.tif", band[None])
    expected = np.where(COUNTS < 0, FILL, COUNTS)[[1, 2, 0]]
    run("fill v_*.tif out.tif")
    with rasterio.open("out.tif") as file:
        assert file.descriptions == ("2020-06-01", "2020-06-02", "2020-06-09")
        assert_array_equal(file.read(), expected)

    run("fill v_*.tif out.nc --var ndvi")
    with netCDF4.Dataset("out.nc") as file:
        assert_array_equal(file["ndvi"][:], expected)
        assert_allclose(file["x"][:2], [500_015.1, 500_045.1], rtol=1e-12)
        assert rasterio.CRS.from_wkt(file[file["ndvi_std"].grid_mapping].crs_wkt) == "EPSG:32618"


def test_undated_bands_are_steps_alone_and_levels_in_a_series(run, fits):
    write("s_2020-06-01.tif", COUNTS)
    write("s_2020-06-02.tif", COUNTS + 1, nodata=0)
    assert "equally spaced" in run("fill s_2020-06-01.tif alone.tif")
    run("fill s_*.tif out.tif")
    assert [len(fit["times"]) for fit in fits] == [3, 2, 2, 2]
    with rasterio.open("out.tif") as file:
        assert_array_equal(file.read(6), COUNTS[2] + 1)


def test_a_mask_band_marks_gaps_and_a_geotiff_is_a_mask(run):
    write("in.tif", COUNTS[:1], nodata=None)
    with rasterio.open("in.tif", "r+") as file:
        file.write_mask(COUNTS[0] > 10)
    write("mask.tif", (COUNTS[:1] > 5).astype("u1"), nodata=None)
    run("fill in.tif out.tif --mask mask.tif")
    with rasterio.open("out_filled.tif") as file:
        assert_array_equal(file.read(1), (COUNTS[0] > 5) & (COUNTS[0] <= 10))


def test_a_regular_netcdf_grid_becomes_a_geotiff(cloudy, run, refused):
    xr.Dataset({"sst": cloudy.transpose("lon", ...), "wind": cloudy}).to_netcdf("in.nc")
    assert "wind" in run("fill in.nc out.tif --var sst")
    with rasterio.open("out.tif") as file:
        assert (file.crs, file.descriptions[0]) == ("EPSG:4326", "2020-06-01")
        assert file.transform.e == -0.5
        assert_array_equal(next(file.sample([(-65, 41.5)]))[0], cloudy[0].sel(lon=-65, lat=41.5))
    for irregular in (curvilinear(cloudy), cloudy.isel(lon=[0, 1, 5])):
        irregular.to_netcdf("other.nc")
        assert "evenly spaced" in refused("fill other.nc new.tif")


def test_what_is_refused(refused):
    write("a_2020.tif", COUNTS[:1])
    write("b_2021.tif", COUNTS[:1], crs="EPSG:32619")
    write("undated.tif", COUNTS[:1])
    write("out_std.tif", COUNTS)
    Path("cut.tif").write_bytes(Path("undated.tif").read_bytes()[:20])
    assert "reference systems" in refused("fill a_2020.tif b_2021.tif out.nc")
    assert "no date in its name" in refused("fill a_2020.tif undated.tif out.nc")
    assert "out_std.tif already exists" in refused("fill a_2020.tif out.tif")
    assert "also an input" in refused("fill out_std.tif out.tif --overwrite")
    assert "one more input" in refused("fill a_2020.tif b_2021.tif --overwrite")
    assert "complete" in refused("fill cut.tif out.nc")


@pytest.mark.skipif(not CONVENTIONS.is_dir(), reason="data/conventions is not under $GPFDA_DATA")
@pytest.mark.parametrize("pattern", ["L7_ETMs.tif", "AQUA_MODIS.*.tif"])
def test_real_files(pattern, run):
    Path("in.tif").symlink_to(next(CONVENTIONS.glob(pattern)))
    run("fill in.tif out.tif")
    with rasterio.open("in.tif") as before, rasterio.open("out.tif") as after:
        assert (after.crs, after.transform) == (before.crs, before.transform)
        assert_array_equal(after.read(), before.read(masked=True).astype("f4").filled(FILL))
