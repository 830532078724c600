import json
import socket
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from tests.eo.files.formats.running import FILL, contents

zarr = pytest.importorskip("zarr")


@pytest.mark.parametrize("version", [2, 3])
def test_a_store_in_and_out(version, cloudy, run):
    packed = {"dtype": "i2", "scale_factor": 0.01, "_FillValue": -999}
    dataset = xr.Dataset({"sst": cloudy, "wind": cloudy}, attrs={"nested": {"a": None}})
    dataset = dataset.assign_coords(lon=np.arange(12.0))  # a zero is no gap
    encoding = {"sst": packed, "wind": packed}
    dataset.to_zarr("in.zarr", zarr_format=version, consolidated=False, encoding=encoding)
    before = xr.load_dataset("in.zarr", consolidated=False)

    assert not run("fill in.zarr out.zarr --var sst --mask all")
    after = xr.load_dataset("out.zarr")
    assert_array_equal(after.sst, before.sst.fillna(FILL))
    xr.testing.assert_identical(after.wind, before.wind)
    assert zarr.open_group("out.zarr")["wind"].dtype == "i2"
    assert after.attrs["nested"] == {"a": None}

    run("fill in.zarr out.nc --var sst --mask all")
    with netCDF4.Dataset("out.nc") as file:
        assert_array_equal(file["sst"][:], after.sst)
        assert_allclose(file["wind"][:].filled(np.nan), before.wind)
        assert json.loads(file.nested) == {"a": None}


def test_overwrite_replaces_a_store_whole(stations, run, tmp_path):
    stations.to_netcdf("in.nc")
    xr.Dataset({"old": ("x", [1])}).to_zarr("out.zarr", consolidated=False)
    run("fill in.nc out.zarr --overwrite")
    output = xr.load_dataset("out.zarr")
    assert set(output) == {"sst", "sst_std", "sst_filled"}
    assert_array_equal(output.station, stations.station)
    assert {path.name for path in tmp_path.iterdir()} == {"in.nc", "out.zarr"}


def test_overwrite_deletes_nothing_but_a_store(cloudy, refused):
    for name in ("in.zarr", "mixed.zarr", "outer.zarr", "outer.zarr/inner.zarr"):
        cloudy.to_zarr(name, consolidated=False)
    Path("folder.zarr").mkdir()
    for name in ("folder.zarr", "mixed.zarr"):
        Path(name, "thesis.tex").write_text("precious")
        assert "holds thesis.tex" in refused(f"fill in.zarr {name} --overwrite")
    assert "holds the input" in refused("fill outer.zarr/inner.zarr outer.zarr --overwrite")
    assert "lies in the input" in refused("fill in.zarr in.zarr/sst/out.nc")
    assert "also an input" in refused("fill in.zarr ./in.zarr/ --overwrite")
    assert "lies in it" in refused("fill in.zarr out.zarr --plot out.zarr/map.png")
    assert "not a Zarr store" in refused("fill folder.zarr out.nc")


@pytest.mark.parametrize("step", ["writing", "renaming"])
def test_an_interrupt_leaves_the_old_store(step, cloudy, tmp_path, monkeypatch):
    from gpfda_torch.eo.files.formats.zarr import write

    write(xr.Dataset({"old": ("x", [1])}), tmp_path / "out.zarr")
    before = contents(tmp_path)
    owner, method = (xr.Dataset, "to_zarr") if step == "writing" else (Path, "rename")
    original, calls = getattr(owner, method), []

    def then_stop(*args, **kwargs):
        calls.append(original(*args, **kwargs))
        if len(calls) == 1:
            raise KeyboardInterrupt

    monkeypatch.setattr(owner, method, then_stop)
    with pytest.raises(KeyboardInterrupt):
        write(cloudy.to_dataset(), tmp_path / "out.zarr")
    assert contents(tmp_path) == before


def test_a_task_that_outlives_the_store_writes_nothing(tmp_path):
    from gpfda_torch.eo.files.formats.zarr import _ExistingDirectory

    (root := tmp_path / "new.zarr").mkdir()
    array = zarr.create_array(_ExistingDirectory(root), shape=(2,), dtype="i1")
    root.rename(tmp_path / "gone")
    with pytest.raises(FileNotFoundError, match="Every worker"):
        array[:] = 1
    assert not root.exists()


@pytest.mark.parametrize("output", ["out.zarr", "out.nc"])
def test_a_series_beyond_memory_is_tiled(output, cloudy, run, monkeypatch):
    pytest.importorskip("dask")
    cloudy[:3].to_netcdf("a.nc")
    cloudy[3:].to_netcdf("b.nc", encoding={"sst": {"_FillValue": -9}})
    monkeypatch.setattr("gpfda_torch.eo.memory.capacity", lambda device: 1000)
    run(f"fill a.nc b.nc {output} --mask all" + " --plot out.png" * (output == "out.zarr"))
    assert_array_equal(xr.load_dataset(output).sst, cloudy.fillna(FILL))


@pytest.mark.parametrize("output", ["out.zarr", "out.nc"])
@pytest.mark.parametrize("version", [2, 3])
def test_a_store_of_either_version_is_tiled(version, output, cloudy, run, monkeypatch):
    pytest.importorskip("dask")
    cloudy.to_zarr("in.zarr", zarr_format=version, consolidated=False)
    monkeypatch.setattr("gpfda_torch.eo.memory.capacity", lambda device: 1000)
    run(f"fill in.zarr {output} --mask all")
    xr.testing.assert_equal(xr.load_dataset(output).sst, cloudy.fillna(FILL))


def test_one_image_is_tiled_when_its_sites_would_not_fit(cloudy, run, monkeypatch):
    pytest.importorskip("dask")
    cloudy[0].to_netcdf("in.nc")
    monkeypatch.setattr("gpfda_torch.eo.memory.capacity", lambda _: 1000 * cloudy[0].size)
    run("fill in.nc out.nc")
    result = xr.load_dataset("out.nc")
    assert "tiled" in result.gpfda_model
    assert_array_equal(result.sst, cloudy[0].fillna(FILL))


def test_a_series_may_repeat_a_time_within_a_file(cloudy, run):
    cloudy[[0, 1, 1]].to_netcdf("a.nc")
    cloudy[2:].to_netcdf("b.nc")
    assert "1 of the 9 images repeat a time" in run("fill b.nc a.nc out.zarr --mask all")
    assert_array_equal(xr.load_dataset("out.zarr").sst, cloudy[[0, 1, *range(1, 8)]].fillna(FILL))


def test_a_scheduler_does_the_work(cloudy, run):
    distributed = pytest.importorskip("distributed")
    cloudy.to_netcdf("in.nc")
    local = {"host": "127.0.0.1", "dashboard_address": None, "protocol": "tcp"}
    with distributed.LocalCluster(n_workers=1, processes=False, **local) as cluster:
        run(f"fill in.nc out.zarr --mask all --scheduler {cluster.scheduler_address}")
        assert cluster.workers[0].state.executed_count
    assert_array_equal(xr.load_dataset("out.zarr").sst, cloudy.fillna(FILL))


def test_a_scheduler_that_does_not_answer(cloudy, refused, monkeypatch):
    pytest.importorskip("distributed")
    cloudy.to_netcdf("in.nc")
    monkeypatch.setattr("gpfda_torch.cli.commands._CONNECTION_SECONDS", 0.2)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        scheduler = f"--scheduler tcp://127.0.0.1:{closed.getsockname()[1]}"
        assert "No Dask scheduler answers" in refused(f"fill in.nc out.zarr {scheduler}")
        assert "suffix .zarr" in refused(f"fill in.nc out.nc {scheduler}")
