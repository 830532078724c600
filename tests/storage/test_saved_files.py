"""Files that are damaged, foreign, newer or older, and writes that fail."""

import io
import json
import pickle
import sys
import zipfile

import numpy as np
import pytest
import torch
import xarray as xr

import gpfda_torch as gf
from gpfda_torch.storage import archive, migrations
from tests.storage.cases import FIXTURES, at_times

GPR, SMALL = FIXTURES / "v1" / "GPR.gpfda", FIXTURES / "v1" / "ProductFPCA.gpfda"
MANIFEST = "gpfda_torch.json"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.gpfda"


def edited(path, change=None, **members):
    """The GPR's file with a change to its manifest, or with other members."""
    with zipfile.ZipFile(GPR) as source, zipfile.ZipFile(path, "w") as file:
        manifest = json.loads(source.read(MANIFEST))
        if change:
            change(manifest)
        members[MANIFEST] = json.dumps(manifest)
        for name in source.namelist():
            file.writestr(name, members.get(name, source.read(name)))
    return path


def test_a_file_cut_anywhere(path):
    whole = SMALL.read_bytes()
    for size in [*range(50), *range(50, len(whole), 37), len(whole) - 1]:
        path.write_bytes(whole[:size])
        with pytest.raises(ValueError, match="truncated or damaged" if size else "is empty"):
            gf.load(path)


def test_a_wrong_byte_is_noticed_or_changes_nothing(path):
    whole, expected = SMALL.read_bytes(), repr(archive.read(SMALL))
    outcomes = set()
    for place in range(0, len(whole), 7):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 0x0C]) + whole[place + 1 :])
        try:
            outcomes.add(repr(archive.read(path)))
        except ValueError as error:
            outcomes.add(str(error).removeprefix(f"{path} ").split(".")[0])
    assert outcomes <= {expected, "is truncated or damaged", "is not a gpfda_torch model"}
    assert "is truncated or damaged" in outcomes


@pytest.mark.parametrize(
    ("write", "hint"),
    [
        (lambda path: path.write_bytes(pickle.dumps([1])), "a pickle"),
        (lambda path: xr.Dataset({"a": 1}).to_netcdf(path), "a NetCDF"),
        (lambda path: torch.save({}, path), "another kind of zip"),
        (lambda path: zipfile.ZipFile(path, "w").close(), "another kind of zip"),
        (lambda path: path.write_text("site,value"), "Give a file that save wrote"),
    ],
)
def test_foreign_files(write, hint, path):
    write(path)
    with pytest.raises(ValueError, match=f"is not a gpfda_torch model.*{hint}"):
        gf.load(path)


def test_a_newer_file_whatever_it_holds(path):
    with zipfile.ZipFile(path, "w") as file:
        file.writestr(MANIFEST, json.dumps({"version": 99, "release": "7.0"}))
    with pytest.raises(ValueError, match=r"version 99, from the newer gpfda_torch 7\.0.*Upgrade"):
        gf.load(path)


@pytest.mark.parametrize(
    "entry", [{"version": "1"}, {"version": 0}, {"records": 1}, {"arrays": 99}]
)
def test_a_malformed_manifest(entry, path):
    with pytest.raises(ValueError, match="damaged"):
        gf.load(edited(path, lambda manifest: manifest.update(entry)))


def test_a_pickled_array_is_not_read(path):
    np.save(member := io.BytesIO(), np.array([{}]), allow_pickle=True)
    with pytest.raises(ValueError, match="damaged"):
        gf.load(edited(path, **{"0.npy": member.getvalue()}))


@pytest.mark.parametrize("name", ["colorsys.rgb_to_hls", "torch.load", "torch.nn.DataParallel"])
def test_a_name_is_never_imported(name, path, monkeypatch):
    monkeypatch.delitem(sys.modules, "colorsys", raising=False)
    for change in (
        lambda manifest: manifest["records"][0].update(kind=name),
        lambda manifest: manifest.update(root={"name": name}),
    ):
        with pytest.raises(ValueError, match=f"'{name}' is nothing that a file may name"):
            gf.load(edited(path, change))
    assert "colorsys" not in sys.modules


@pytest.mark.parametrize("name", ["predict", "__class__"])
def test_a_file_cannot_replace_a_method(name, path):
    edited(path, lambda manifest: manifest["records"][0]["state"].update({name: 0}))
    with pytest.raises(ValueError, match=f"method {name} is replaced"):
        gf.load(path)


def test_migrations_run_in_order_from_the_files_version(path, monkeypatch):
    def step(contents):
        (state,) = contents.states("GPR")
        state["seed"] = 10 * state["seed"] + 1

    def later_step(contents):
        contents.states("GPR")[0]["seed"] += 5

    monkeypatch.setattr(migrations, "STEPS", [*migrations.STEPS, step])
    gf.load(GPR).save(path)
    migrations.STEPS.append(later_step)
    assert gf.load(GPR).seed == gf.load(path).seed == 6


@pytest.mark.parametrize("failure", [KeyboardInterrupt(), OSError(28, "No space left on device")])
def test_a_failed_write_leaves_the_old_file(failure, path, monkeypatch):
    def fail(*args, **kwargs):
        raise failure

    model = gf.load(GPR)
    model.save(path)
    monkeypatch.setattr(np.lib.format, "write_array", fail)
    with pytest.raises(type(failure)):
        model.save(path)
    assert list(path.parent.iterdir()) == [path]
    np.testing.assert_array_equal(at_times(gf.load(path)), at_times(model))


def test_bad_paths(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"absent.model\.gpfda"):
        gf.load(GPR).save(tmp_path / "absent" / "model.gpfda")
    with pytest.raises(ValueError, match="is a directory"):
        gf.load(GPR).save(tmp_path)
    with pytest.raises(FileNotFoundError, match="absent"):
        gf.load(tmp_path / "absent")
