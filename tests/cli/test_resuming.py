"""A tiled run that is stopped goes on from its finished tiles, and only from the right ones."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from gpfda_torch.cli import main
from gpfda_torch.eo.array_model import ArrayModel
from gpfda_torch.eo.dask import chunked
from tests.eo.short_fits import short_fits  # noqa: F401

pytest.importorskip("dask")
pytest.importorskip("zarr")

KEPT = Path(".gpfda-out.nc.resume")


@pytest.fixture
def fill(tmp_path, monkeypatch, capsys):
    """Fill four daily files in four tiles. It gives the status, the text and the tiles filled."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("gpfda_torch.eo.files.inputs.needs_chunks", lambda *args: True)
    monkeypatch.setattr("gpfda_torch.eo.dask.plan._TILE_SITES", 1)
    rng, axis = np.random.default_rng(0), np.arange(20.0)
    for day in range(4):
        values = np.sin(axis / 3 + day) * np.cos(axis / 4)[:, None] + rng.normal(0, 0.1, (20, 20))
        values[rng.random(values.shape) < 0.1] = np.nan
        image = xr.DataArray(values, {"y": axis, "x": axis}, name="v")
        image.to_netcdf(f"v_2020-01-0{day + 1}.nc")
    monkeypatch.setattr(chunked, "_MIN_TILE_SIDE", 2)
    records = chunked._records

    def fill(words, stop_after=None, error=KeyboardInterrupt):
        calls = []

        def counted(*args):
            if len(calls) == stop_after:
                raise error
            calls.append(1)
            return records(*args)

        monkeypatch.setattr(chunked, "_records", counted)
        status = main(["fill", "v_*.nc", *words.split()])
        return status, "".join(capsys.readouterr()), len(calls)

    return fill


@pytest.mark.parametrize(
    "words", ["out.nc", "out.zarr --draws 2 --smooth --outliers flag --save-model m.gpfda"]
)
def test_a_resumed_run_fills_the_rest_and_gives_the_same(fill, words, monkeypatch):
    output = words.split()[0]
    assert fill(words.replace("out.", "whole.").replace("m.", "w."))[::2] == (0, 4)
    status, text, _ = fill(words, stop_after=3)
    assert status == 130
    assert "3 of the 4 tiles are kept" in text
    assert not Path(output).exists()

    monkeypatch.setattr(ArrayModel, "fit", lambda *args, **kwargs: pytest.fail("fitted again"))
    status, text, filled = fill(f"{words} --resume")
    assert (status, filled) == (0, 1)
    assert "3 of the 4 tiles are finished" in text
    xr.testing.assert_equal(*map(xr.load_dataset, (output, output.replace("out", "whole"))))
    assert not list(Path().glob(".gpfda-*"))


def test_other_settings_tiles_or_inputs_are_refused(fill, monkeypatch):
    def refusal(words=""):
        status, text, filled = fill(f"out.nc --resume {words}")
        assert (status, filled, len(list(KEPT.glob("*/*.npz")))) == (1, 0, 1)
        return text

    fill("out.nc", stop_after=1)
    assert "settings differ in --seed" in refusal("--seed 1")
    assert "settings differ in --mask" in refusal("--mask all")
    with monkeypatch.context() as patch:
        patch.setattr(chunked, "_MIN_TILE_SIDE", 32)
        assert "other tiles" in refusal()
    shutil.copy("v_2020-01-01.nc", added := Path("v_2020-01-05.nc"))
    assert added.name in refusal()
    added.unlink()
    before = (path := Path("v_2020-01-02.nc")).stat()
    shutil.copyfile("v_2020-01-01.nc", path)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert path.stat().st_size == before.st_size
    assert f"input has changed: {path.resolve()}." in refusal()


def test_a_damaged_tile_is_never_used(fill):
    fill("out.nc", stop_after=1)
    (tile,) = KEPT.glob("*/*.npz")
    contents = bytearray(tile.read_bytes())
    contents[len(contents) // 2] ^= 1
    tile.write_bytes(contents)
    status, text, _ = fill("out.nc --resume")
    assert status == 1
    assert f"{tile.name} is damaged" in text
    tile.unlink()
    assert fill("out.nc --resume")[::2] == (0, 1)


def test_leftovers_are_reported(fill):
    fill("out.nc", stop_after=2)
    (other := Path(".gpfda-0123.nc")).write_bytes(bytes(200_000))
    status, text, filled = fill("out.nc")
    assert (status, filled) == (0, 4)
    assert "left 2 finished tiles" in text
    assert "0.2 MB" in text
    assert other.name in text
    assert list(Path().glob(".gpfda-*")) == [other]


def test_nothing_is_kept_of_bad_values_and_nothing_resumed(fill):
    status, text, _ = fill("out.nc --resume", stop_after=1, error=ValueError("infinite"))
    assert status == 1
    assert "starts from the beginning" in text
    assert not KEPT.exists()
