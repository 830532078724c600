"""A file whose records lack something is refused at load, and no valid file is."""

import io
import json
import zipfile
from collections import defaultdict
from functools import cache

import gpytorch
import numpy as np
import pytest
import torch

import gpfda_torch as gf
from gpfda_torch.storage import archive, migrations
from gpfda_torch.storage.catalogue import PLACES
from gpfda_torch.storage.names import named
from gpfda_torch.storage.needs import NEEDS, check_records, checks_itself, needs_of, parts_of
from gpfda_torch.storage.writing import take_apart
from tests.storage.cases import FIXTURES, save
from tests.storage.parts import parts

GPR, MANIFEST = FIXTURES / "v1" / "GPR.gpfda", "gpfda_torch.json"
# What a class sets only on some paths, besides priors.
OPTIONAL = {
    "ConvolutionKernel": {"raw_shared_scale_constraint"},
    "GeneralMaternKernel": {"raw_nu_constraint"},
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.gpfda"


@cache
def known_states():
    """By kind: of every kept file, which other tests hold to new fits, and of new parts."""
    found = defaultdict(list)
    for contents in [*map(archive.read, FIXTURES.glob("v*/*.gpfda")), take_apart(parts())]:
        check_records(contents, {})
        for record in contents.records:
            found[record["kind"]].append(record["state"])
    return found


def test_the_needs_of_our_classes_are_all_that_they_store():
    ours = [k for k in PLACES if not checks_itself(k) and isinstance(named(k, {}), type)]
    for kind in ours:
        assert known_states()[kind], f"No kept file holds a {kind}."
        for state in known_states()[kind]:
            needs = {name for own in needs_of(kind, state, {}) for name in own.split("|")}
            unlisted = parts_of(state) - needs - OPTIONAL.get(kind, set())
            assert not unlisted, f"Add {kind}'s {unlisted} to storage/needs.py, or to OPTIONAL."


def test_every_entry_is_borne_out_by_a_kept_file():
    assert [kind for kind in NEEDS if not known_states()[kind]] == []


def test_the_parameters_of_other_libraries_are_needed():
    for kind, states in known_states().items():
        for state in states if kind.startswith(("gpytorch.", "torch.")) else ():
            parameters = {key.split(":")[1] for key in state if key.startswith("parameter:")}
            assert parameters <= needs_of(kind, state, {}), kind


@pytest.mark.parametrize("stem", ["GPR", "FPLS", "MarginalFPCA"])
def test_any_attribute_removed_is_named(stem):
    contents = archive.read(FIXTURES / "v1" / f"{stem}.gpfda")
    first = {}
    for index, record in enumerate(contents.records):
        if record["kind"] in NEEDS.keys() | PLACES.keys():
            first.setdefault(record["kind"], (index, record["state"]))
    for kind, (index, state) in first.items():
        for key in list(state):
            if kind.startswith("gpytorch.") and ":" not in key:
                continue  # Their plain attributes differ between versions.
            value, name = state.pop(key), key.rpartition(":")[2]
            with pytest.raises(ValueError, match=f"record {index}, of kind {kind}, lacks .*{name}"):
                check_records(contents, {})
            state[key] = value


def test_a_renamed_attribute_is_refused_at_load(path):
    contents = archive.read(GPR)
    (state,) = contents.states("GPR")
    state["_data"] = state.pop("_curves")
    archive.write(path, contents)
    with pytest.raises(ValueError, match=r"model\.gpfda .*record 0, of kind GPR, lacks _curves"):
        gf.load(path)


def test_only_the_root_has_to_be_fitted(path):
    begun = gf.NSGPR()
    begun.varying_dims_ = [0]  # as a fit that failed leaves it
    model = gf.load(GPR)
    model.others = [gf.GPR(), gf.PACE(), begun]
    model.save(path)
    assert len(gf.load(path).others) == 3
    save(gf.GPR(), path)
    with pytest.raises(ValueError, match=r"GPR, lacks .*model_"):
        gf.load(path)
    save(gf.Filler(), path)
    with pytest.raises(ValueError, match="Filler, lacks its fitted values"):
        gf.load(path)


class Renamed(gf.GPR):
    def describe(self):
        return "the same attributes"


class Averaging(gf.GPR):
    def __init__(self):
        pass

    def fit(self, x, y):
        self.level_ = float(np.mean(y))
        return self


class Unscaled(gpytorch.kernels.RBFKernel):
    has_lengthscale = False


def test_a_subclass_has_the_needs_of_its_base_unless_it_is_built_differently(path):
    save([Averaging().fit([0], [2.0]), Unscaled()], path)
    assert gf.load(path, custom=[Averaging, Unscaled])[0].level_ == 2
    model = gf.load(GPR)
    model.__class__ = Renamed
    del model._curves
    model.save(path)
    with pytest.raises(ValueError, match="Renamed, lacks _curves"):
        gf.load(path, custom=[Renamed])


def test_a_parameter_may_have_become_a_buffer(path):
    kernel = gpytorch.kernels.RBFKernel()
    del kernel.raw_lengthscale
    kernel.register_buffer("raw_lengthscale", torch.ones(1, 1))
    save(kernel, path)
    assert gf.load(path).lengthscale == kernel.lengthscale


def edited(path, change=None, members=()):
    with zipfile.ZipFile(GPR) as source, zipfile.ZipFile(path, "w") as file:
        manifest = json.loads(source.read(MANIFEST))
        if change:
            change(manifest)
        members = {MANIFEST: json.dumps(manifest), **dict(members)}
        for name in source.namelist():
            file.writestr(name, members.get(name, source.read(name)))
    return path


@pytest.mark.parametrize("root", [5, None, "GPR", [], [[5]], {"array": 0}, {"name": "GPR"}])
def test_a_root_that_is_no_record(root, path):
    with pytest.raises(ValueError, match="root is a plain value"):
        gf.load(edited(path, lambda manifest: manifest.update(root=root)))


def tensor(manifest):
    states = (own["state"] for own in manifest["records"] if own["kind"] == "tensor")
    return next(own for own in states if len(own["shape"]) == 2 and own["shape"][0] > 1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda m: tensor(m).update(strides=[10**12, 1]), "impossibly large"),
        (lambda m: tensor(m).update(shape=[10**12, 1]), "impossibly large"),
        (lambda m: m["records"][0].update(kind="bytes", state={"items": 10**12}), "not a list"),
        (lambda m: m["records"][0].update(kind="set", state={"items": {"record": 0}}), "Recursion"),
        (lambda m: m["records"][0].pop("state"), "damaged"),
        (lambda m: m["records"].append(5), "damaged"),
        (lambda m: m.update(custom=[[]]), "damaged"),
    ],
)
def test_absurd_records(change, message, path):
    with pytest.raises(ValueError, match=message):
        gf.load(edited(path, change))


def test_absurd_members(path):
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
    np.lib.format.write_array_header_1_0(huge := io.BytesIO(), header)
    for members in ({"0.npy": huge.getvalue()}, {MANIFEST: "[" * 10**5 + "]" * 10**5}):
        with pytest.raises(ValueError, match="damaged"):
            gf.load(edited(path, members=members))


def test_a_file_that_a_migration_cannot_read(monkeypatch):
    steps = [*migrations.STEPS, lambda contents: contents.states("GPR")[0]["absent"]]
    monkeypatch.setattr(migrations, "STEPS", steps)
    with pytest.raises(ValueError, match=r"does not hold a valid model.*absent"):
        gf.load(GPR)
