"""Pickles and state_dicts of kernels, means and fields from 0.1.0 load, and evaluate the same."""

import io
import pickle
import subprocess
import sys
import zipfile
from importlib.machinery import PathFinder
from pathlib import Path

import pytest
import torch

import gpfda_torch as gf
from gpfda_torch.storage.catalogue import PLACES
from gpfda_torch.support.moved import MOVED
from tests.storage.cases import FIXTURES
from tests.storage.old_pickles import evaluate, modules

KEPT = FIXTURES / "pickles-0.1.0.zip"


def kept(name):
    with zipfile.ZipFile(KEPT) as file:
        data = file.read(name)
    if name.endswith(".pickle"):
        return pickle.loads(data)
    return torch.load(io.BytesIO(data), weights_only=name != "modules.pt")


@pytest.mark.parametrize("member", ["modules.pickle", "modules.pt"])
def test_pickles(member):
    found = kept(member)
    values = {name: evaluate(*own) for name, own in found.items()}
    torch.testing.assert_close(values, kept("expected.pt"), rtol=1e-6, atol=1e-9)
    held = {type(part).__name__ for module, _ in found.values() for part in module.modules()}
    assert held >= {*gf.kernels.__all__, *gf.means.__all__, *gf.fields.__all__} - {"SumKernel"}


def test_state_dicts():
    today, expected = modules(), kept("expected.pt")
    for name, state in kept("states.pt").items():
        module, x = today[name]
        for parameter in module.parameters():
            parameter.data = parameter.data + 1
        module.load_state_dict(state)
        torch.testing.assert_close(evaluate(module, x), expected[name], rtol=1e-6, atol=1e-9)


def test_a_former_name_is_found_before_the_package_is_imported():
    script = """if True:
        import pickle, sys
        __import__("gpfda_torch.models.components.functions")
        assert "torch" not in sys.modules
        kind = pickle.loads(b"cgpfda_torch.models.components.functions\\nSplineMean\\n.")
        assert kind.__name__ == "SplineMean"
    """
    subprocess.run([sys.executable, "-c", script], cwd=Path(__file__).parents[2], check=True)


@pytest.mark.parametrize("former", MOVED)
def test_a_former_module_leads_to_the_catalogue_and_hides_no_present_one(former):
    assert set(MOVED[former].values()) <= PLACES.keys()
    package, name = former.split(".")[:2]
    spec = PathFinder.find_spec(name, [str(Path(gf.__file__).parent / package)])
    assert spec is None or spec.origin is None  # a folder of stale bytecode is no module
    assert not hasattr(sys.modules[f"gpfda_torch.{former}"], "absent")
