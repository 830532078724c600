"""Every estimator comes back whole: from a new file, and from the files of every version."""

import copy
import json
import pickle
import re
import subprocess
import sys
import warnings
from collections import defaultdict
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.base import BaseEstimator, clone

import gpfda_torch as gf
from gpfda_torch.storage import archive
from gpfda_torch.storage.catalogue import PLACES
from gpfda_torch.storage.migrations import current_version
from gpfda_torch.storage.names import name_of, named
from gpfda_torch.storage.recipes import RECIPES
from gpfda_torch.storage.writing import take_apart
from tests.eo.short_fits import short_fits  # noqa: F401
from tests.storage.cases import CASES, FIXTURES, NEW, T, Y, at_times, save

ESTIMATORS = [kind for kind in CASES if kind not in ("parts", "values")]
FILES = sorted(FIXTURES.glob("v*/*.gpfda"))
every_file = pytest.mark.parametrize("file", FILES, ids=lambda f: f"{f.parent.name}-{f.stem}")


@cache
def fitted(kind):
    """A new fit and its answers. Having answered, it holds whatever caches that leaves."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that such short chains have not converged
        model = CASES[kind].fit()
    return model, CASES[kind].ask(model)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.gpfda"


def test_answers_are_identical_in_a_new_process(tmp_path):
    for kind in CASES:
        save(fitted(kind)[0], tmp_path / kind)
    script = (
        "import sys, numpy, gpfda_torch as gf; from tests.storage.cases import CASES\n"
        "answers = {k: case.ask(gf.load(f'{sys.argv[1]}/{k}')) for k, case in CASES.items()}\n"
        "numpy.savez(f'{sys.argv[1]}/answers', **answers)"
    )
    subprocess.run(
        [sys.executable, "-c", script, tmp_path], cwd=Path(__file__).parents[2], check=True
    )
    with np.load(tmp_path / "answers.npz") as answers:
        for kind in CASES:
            assert np.isfinite(answers[kind]).all()
            np.testing.assert_array_equal(answers[kind], fitted(kind)[1], err_msg=kind)


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_a_loaded_estimator_is_whole(kind, path):
    model = fitted(kind)[0]
    model.save(str(path))
    with torch.device("meta"):
        loaded = gf.load(path)
    assert type(loaded) is type(model)
    assert repr(clone(loaded)) == repr(clone(model))
    assert str(loaded.summary()) == str(model.summary())
    if hasattr(model, "model_"):
        torch.testing.assert_close(
            loaded.model_.state_dict(), model.model_.state_dict(), rtol=0, atol=0
        )
        assert list(loaded.model_.state_dict()) == list(model.model_.state_dict())
    first = path.read_bytes()
    assert type(pickle.loads(pickle.dumps(loaded))) is type(model)  # as Dask's workers need
    loaded.save(path)
    assert path.read_bytes() == first


@pytest.mark.parametrize("kind", ["GPR", "NSGPR"])
def test_samples_components_errors_and_refits_are_the_same(kind, path):
    model = copy.deepcopy(fitted(kind)[0])
    model.save(path)
    with torch.inference_mode():
        loaded = gf.load(path)
    assert loaded.kernel_ is loaded.model_.covar_module
    np.testing.assert_array_equal(loaded.sample(NEW, 2), model.sample(NEW, 2))
    ours, theirs = (own.decompose(n_components=2) for own in (loaded, model))
    np.testing.assert_array_equal(ours.eigenfunctions, theirs.eigenfunctions)
    if kind == "GPR":
        pd.testing.assert_frame_equal(loaded.standard_errors(), model.standard_errors())
        np.testing.assert_array_equal(at_times(loaded.fit(T, Y)), at_times(model.fit(T, Y)))


def test_the_draws_of_mcmc_are_kept(path):
    model = fitted("FunctionOnFunctionGP-mcmc")[0]
    model.save(path)
    pd.testing.assert_frame_equal(gf.load(path).draws_, model.draws_, check_exact=True)
    pd.testing.assert_series_equal(gf.load(path).r_hat_, model.r_hat_, check_exact=True)


def test_every_public_estimator_has_a_case_and_refuses_to_save_unfitted(path):
    public = [getattr(gf, name) for name in gf.__all__]
    kinds = [own for own in public if isinstance(own, type) and issubclass(own, BaseEstimator)]
    assert {kind.__name__ for kind in kinds} == {kind.partition("-")[0] for kind in ESTIMATORS}
    for kind in kinds:
        with pytest.raises(ValueError, match=f"This {kind.__name__} is not fitted. Call fit"):
            kind().save(path)
    assert not path.exists()


@every_file
def test_a_kept_file_gives_the_answers_that_it_gave(file):
    loaded = gf.load(file)
    answers, expected = CASES[file.stem].ask(loaded), np.load(file.with_suffix(".npy"))
    if not isinstance(loaded, gf.Filler):  # whose predictor may improve: see test_saved_fillers.py
        np.testing.assert_allclose(answers, expected, rtol=1e-6, atol=1e-9)
    assert answers.shape == expected.shape
    if isinstance(loaded, BaseEstimator):
        assert len(loaded.summary())
        assert clone(loaded).get_params().keys() == loaded.get_params().keys()


def layout(contents):
    found = defaultdict(set)
    for record in contents.records:
        if record["kind"] in PLACES:
            found[record["kind"]] |= set(record["state"])
    return found


@every_file
def test_stored_classes_change_only_with_a_migration(file):
    kept, new = layout(archive.read(file)), layout(take_apart(fitted(file.stem)[0]))
    changes = [
        f"{kind} has gained {sorted(new[kind] - kept[kind])} "
        f"and lost {sorted(kept[kind] - new[kind])}."
        for kind in sorted(kept.keys() & new.keys())
        if kept[kind] != new[kind]
    ]
    assert not changes, (
        f"{' '.join(changes)} Users' files would no longer open whole. Add a step to "
        "gpfda_torch/storage/migrations.py, then run scripts/write_fixtures.py. If this file was "
        f"never released, run scripts/write_fixtures.py {file.stem} instead."
    )


def names_in(contents):
    return set(re.findall(r'"(?:kind|name)": "(\w+)"', json.dumps(contents.records)))


def test_every_name_is_in_a_kept_file_of_this_version():
    folder = FIXTURES / f"v{current_version()}"
    assert {own.stem for own in folder.glob("*.gpfda")} == set(CASES), "Run write_fixtures.py."
    # A class is compared with its past only where both the kept file and a new fit hold it.
    guarded = set()
    for file in folder.glob("*.gpfda"):
        guarded |= names_in(archive.read(file)) & names_in(take_apart(fitted(file.stem)[0]))
    unused = {*PLACES, *RECIPES} - guarded
    assert not unused, f"Nothing guards {unused}. Use each in a case in tests/storage/cases.py."


def test_every_name_leads_to_its_class():
    assert [name_of(named(name, {})) for name in PLACES] == list(PLACES)


@pytest.mark.parametrize("family", ["kernels", "means", "fields"])
def test_every_public_module_can_be_saved(family):
    classes = [own for own in vars(getattr(gf, family)).values() if isinstance(own, type)]
    assert classes
    assert {name_of(own) for own in classes} <= PLACES.keys()


@every_file
def test_a_kept_file_is_small_and_names_no_path_or_module_of_ours(file):
    contents = archive.read(file)
    assert not re.search(r'gpfda_torch\.|"/|:\\\\', json.dumps(contents.records))
    assert not contents.custom
    is_large = file.stem in ("parts", "SPACE-remainder")  # a remainder needs many times
    assert file.stat().st_size < (60_000 if is_large else 20_000)
