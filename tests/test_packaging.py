"""What an installation holds, and what it says it lacks. `scripts/check_install` tries one."""

import re
import shutil
import subprocess
import sys
import tomllib
from importlib import import_module
from pathlib import Path

import pytest
import torch

import gpfda_torch as gf
from gpfda_torch import cli
from gpfda_torch.operators.keops.reductions import missing_requirement

ROOT = Path(__file__).parents[1]


def test_the_build_takes_every_module_and_the_marker_of_types(tmp_path):
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, tmp_path)
    source = tmp_path / "gpfda_torch"
    shutil.copytree(ROOT / "gpfda_torch", source, ignore=shutil.ignore_patterns("__pycache__"))
    build = [sys.executable, "-c", "import setuptools; setuptools.setup()", "build_py", "-d", "out"]
    subprocess.run(build, cwd=tmp_path, check=True, capture_output=True)

    def files(folder):
        return {path.relative_to(folder) for path in folder.rglob("*")}

    assert files(tmp_path / "out/gpfda_torch") == files(source) | {Path("py.typed")}


def test_every_extra_that_a_message_or_a_page_names_exists():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    paths = [*ROOT.glob("gpfda_torch/**/*.py"), *ROOT.glob("docs/*.md")]
    text = "".join(path.read_text(encoding="utf-8") for path in paths)
    found = re.findall(r'gpfda-torch\[(\w+)\]|require\("[\w.]+", "(\w+)"', text)
    named = {"".join(groups) for groups in found}
    assert {"dask", "fem"} <= named <= set(project["optional-dependencies"])


# The tests of Zarr, GeoTIFF, meshes and MCMC check the messages for those extras.
def test_the_demo_says_what_to_install(tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "iris_sample_data", None)
    assert cli.main(["demo", "--out", str(tmp_path)]) == 1
    assert 'pip install "gpfda-torch[demo]"' in capsys.readouterr().err


def test_tiles_say_what_to_install(cloudy, monkeypatch):
    pytest.importorskip("dask")
    chunked = (0 * cloudy).chunk()  # a constant needs no fit
    monkeypatch.setattr(
        "gpfda_torch.support.extras.import_module", lambda name: import_module("absent")
    )
    with pytest.raises(ImportError, match=r'pip install "gpfda-torch\[dask\]"'):
        gf.fill(chunked)


def test_keops_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "pykeops.torch", None)
    advice = missing_requirement.__wrapped__(torch.device("cpu"))  # past the cache
    assert 'pip install "gpfda-torch[keops]"' in advice
