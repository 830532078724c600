"""What an output may replace, and what a full disk leaves."""

import signal
import zipfile
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from gpfda_torch.cli import main
from tests.eo.files.formats.running import contents


@contextmanager
def room_for(size):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)


@pytest.mark.parametrize("share", [0.3, 0.9])
@pytest.mark.parametrize(
    ("output", "module"), [("out.nc", "netCDF4"), ("out.tif", "rioxarray"), ("out.zarr", "zarr")]
)
def test_a_full_disk_is_named_and_costs_nothing(
    output, module, share, cloudy, run, tmp_path, capsys
):
    pytest.importorskip(module)
    cloudy.to_netcdf("in.nc")
    run(f"fill in.nc {output}")
    Path(f"{output}.ovr").write_text("overviews")
    before = contents(tmp_path)
    largest = max(len(held) for path, held in before.items() if held and path.name != "in.nc")
    with room_for(int(share * largest)):
        assert main(["fill", "in.nc", output, "--overwrite"]) == 1
    message = capsys.readouterr().err
    assert all(words in message for words in (output, "File too large", "Free some space"))
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    ("words", "held"),
    [
        ("out.nc --save-model old.nc", "NetCDF"),
        ("out.nc --save-model notes.txt", "text"),
        ("out.nc --save-model sheet.gpfda", "zip"),
        ("out.nc --plot data.png", "NetCDF"),
        ("model.nc", "saved model"),
        ("picture.nc", "PNG"),
        ("out.nc --save-model thesis.tex", "another kind"),
    ],
)
def test_no_output_replaces_another_kind(words, held, cloudy, refused):
    cloudy.to_netcdf("in.nc")
    for name in ("old.nc", "data.png"):
        cloudy.to_netcdf(name)
    for name in ("notes.txt", "thesis.tex"):
        Path(name).write_text("precious")
    for name, member in {"model.nc": "gpfda_torch.json", "sheet.gpfda": "sheet.xml"}.items():
        with zipfile.ZipFile(name, "w") as file:
            file.writestr(member, "{}")
    Path("picture.nc").write_bytes(b"\x89PNG\r\n")
    message = refused(f"fill in.nc {words} --overwrite")
    assert held in message
    assert "not even --overwrite" in message


def test_an_empty_file_and_an_earlier_result_are_replaced(cloudy, run):
    cloudy.to_netcdf("in.nc")
    Path("out.nc").touch()
    for _ in range(2):
        run("fill in.nc out.nc --overwrite")
    assert "sst_filled" in xr.load_dataset("out.nc")


def test_sidecars_come_with_a_geotiff_and_stale_ones_go(cloudy, run, tmp_path):
    pytest.importorskip("rioxarray")
    rasterio = pytest.importorskip("rasterio")
    pole = {"grid_north_pole_latitude": 39.25, "grid_north_pole_longitude": -162.0}
    rotated = cloudy.rename(lon="rlon", lat="rlat").assign_attrs(grid_mapping="pole").to_dataset()
    rotated["pole"] = (), 0, {"grid_mapping_name": "rotated_latitude_longitude", **pole}
    rotated.to_netcdf("rotated.nc")
    run("fill rotated.nc out.tif")
    for name in ("out.tif", "out_std.tif"):
        with rasterio.open(name) as file:
            origin = rasterio.warp.transform(file.crs, 4326, [0], [0])
            np.testing.assert_allclose(np.ravel(origin), [18, 50.75])
    run("fill out.tif back.nc")
    assert xr.load_dataset("back.nc").rlon.standard_name == "grid_longitude"

    with rasterio.Env(TIFF_USE_OVR=True), rasterio.open("out.tif", "r+") as file:
        file.build_overviews([2])
    cloudy.to_netcdf("in.nc")
    run("fill in.nc out.tif --overwrite")
    left = {path.name for path in tmp_path.iterdir() if path.suffix != ".nc"}
    assert left == {"out.tif", "out_std.tif", "out_filled.tif"}
    with rasterio.open("out.tif") as file:
        assert (file.crs, file.overviews(1)) == ("EPSG:4326", [])


def test_the_world_file_of_an_input_stays(cloudy, run):
    pytest.importorskip("rioxarray")
    cloudy[0].rename(lon="x", lat="y").rio.to_raster("scene.tiff", TFW="YES")
    for _ in range(2):
        run("fill scene.tiff scene.tif --overwrite")
    assert Path("scene.tfw").exists()
