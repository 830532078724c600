"""A saved `Filler` keeps all that it learned, and fills at least as well as it did."""

import copy

import numpy as np
import pytest
import torch
import xarray as xr

import gpfda_torch as gf
from gpfda_torch.cube.predict import sweep
from gpfda_torch.storage import archive
from gpfda_torch.storage.writing import take_apart
from tests.storage.cases import CASES, FIXTURES, cube, noise, of_landscape

LARGE = sorted(FIXTURES.glob("v*/Filler-large.gpfda"))


@pytest.mark.parametrize("file", LARGE, ids=lambda file: file.parent.name)
def test_a_kept_filler_is_as_accurate_as_it_was(file, monkeypatch):
    sizes, run = [], sweep.Sweep._predict_blocks
    monkeypatch.setattr(
        sweep.Sweep, "_predict_blocks", lambda *a: sizes.append(a[2].sizes) or run(*a)
    )
    rmse, coverage = of_landscape(gf.load(file))
    old_rmse, old_coverage = np.load(file.with_suffix(".npy"))
    assert 0 < max(size.neighbours for size in sizes) < 40 * 40 / 10
    assert rmse <= 1.02 * old_rmse
    assert abs(coverage - 0.95) <= abs(old_coverage - 0.95) + 0.02


@pytest.mark.parametrize("file", sorted(FIXTURES.glob("v*/Filler*.gpfda")), ids=lambda f: f.stem)
def test_kept_fills_stay_near_what_they_were(file):
    answers = CASES[file.stem].ask(gf.load(file))
    expected = np.load(file.with_suffix(".npy"))
    assert np.linalg.norm(answers - expected) < 0.05 * np.linalg.norm(expected)


@pytest.mark.parametrize("kind", ["Filler", "Filler-stations", "Filler-large"])
def test_the_migration_keeps_what_release_0_1_0_learned(kind):
    """The kept values are what that release computed from the same files."""
    filler = gf.load(FIXTURES / "v1" / f"{kind}.gpfda")
    model, found = filler._variables[""].models[0].models[0], []
    for gp in model.gps_:
        baseline = gp.baseline
        sites = torch.tensor(2 * noise(3, len(model.frame_.centre) + 1))
        x = torch.cat([sites.repeat(2, 1), baseline.times[[0, 0, 1, 3, 0, 4], None]], dim=1)
        noise_std = baseline.scale * gp.likelihood.noise.item() ** 0.5
        found += [gp.kernel(x).to_dense().detach(), noise_std, gp.inflation, gp.density]
        found += [gp.score_scale, gp.mean_square, baseline.trend, baseline.trend_variance]
        found += [baseline.unseen_variance, baseline.factors.loadings, baseline.factors.noise]
    expected = np.load(FIXTURES / "learned-by-0.1.0.npz")[kind]
    np.testing.assert_allclose(np.concatenate([np.ravel(v) for v in found]), expected, rtol=1e-9)


def test_the_record_names_no_class_but_the_filler():
    contents = take_apart(gf.load(LARGE[0]))
    assert [record["kind"] for record in contents.records] == ["Filler"]


def entries(value):
    """Each list of a record's key-value pairs, with the place of each pair in it."""
    if isinstance(value, list):
        for item in value:
            yield from entries(item)
    elif isinstance(value, dict):
        for place, (_, item) in enumerate(value.get("dict", [])):
            yield value["dict"], place
            yield from entries(item)


def test_every_entry_is_needed_at_load_and_is_documented(tmp_path):
    contents, path = take_apart(gf.load(LARGE[0])), tmp_path / "model.gpfda"
    manual = (FIXTURES.parents[2] / "docs" / "saving.md").read_text(encoding="utf-8")
    places = list(entries(contents.records[0]["state"]["fitted"]))
    assert len(places) > 40
    for pairs, place in places:
        key, _ = pair = pairs.pop(place)
        archive.write(path, contents)
        pairs.insert(place, pair)
        with pytest.raises(ValueError, match=f"lacks '{key}'"):
            gf.load(path)
        assert f"`{key}`" in manual


def test_an_array_of_the_wrong_shape_is_refused(tmp_path):
    whole, path = take_apart(gf.load(LARGE[0])), tmp_path / "model.gpfda"
    for index, array in enumerate(whole.arrays):
        contents = copy.deepcopy(whole)
        contents.arrays[index] = array[1:] if len(array) else array[..., 1:]
        archive.write(path, contents)
        with pytest.raises(ValueError, match="has shape"):
            gf.load(path)


def test_a_subclass_keeps_its_own_attributes(tmp_path):
    class Mine(gf.Filler):
        pass

    filler = gf.load(FIXTURES / "v1" / "Filler.gpfda")
    filler.__class__, filler.note = Mine, "algae"
    filler.save(tmp_path / "model.gpfda")
    loaded = gf.load(tmp_path / "model.gpfda", custom=[Mine])
    assert (type(loaded), loaded.note) == (Mine, "algae")
    xr.testing.assert_identical(loaded.fill(cube()), filler.fill(cube()))
