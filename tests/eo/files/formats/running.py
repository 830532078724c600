"""Run the command in a folder of its own, with a model that costs nothing."""

from pathlib import Path
from typing import ClassVar

import numpy as np
import pytest

from gpfda_torch.cli import main
from gpfda_torch.cube.screen.hints import Screened

FILL = 70_000.0  # beyond every packed type and valid range in these tests


class ConstantModel:
    """Fills every gap with `FILL`, and records what it was fitted to."""

    noise_std_, halo_, warning_ = 0.5, 2, ""
    fits: ClassVar[list[dict]] = []

    def __init__(self, **settings):
        pass

    def fit(self, sites, times, values, lonlat, cycles, reusable, hints):
        self.fits.append({"sites": sites, "times": times, "lonlat": lonlat, "cycles": cycles})

    def knows(self, *args):
        return True

    def on_dates(self, *args, hints):
        return self

    def screen(self, sites, times, values, hints):
        return Screened(values, None, np.zeros(values.shape, dtype=bool))

    def apply(self, sites, times, values, gaps, excess):
        return np.where(gaps, FILL, np.nan), np.where(gaps, 2.0, np.nan)

    def summary(self):
        return "A constant"


@pytest.fixture
def fits(monkeypatch):
    """Replace the model, and list its fits."""
    monkeypatch.setattr("gpfda_torch.eo.arrays.level_model.CubeModel", ConstantModel)
    monkeypatch.setattr(ConstantModel, "fits", [])
    return ConstantModel.fits


@pytest.fixture
def run(tmp_path, monkeypatch, fits, capsys):
    """`run("fill in.nc out.nc")` must succeed, and returns the notes."""
    monkeypatch.chdir(tmp_path)

    def run(command):
        status = main(command.split())
        notes = capsys.readouterr().err
        assert status == 0, notes
        return notes

    return run


@pytest.fixture
def refused(tmp_path, monkeypatch, fits, capsys):
    """`refused("fill ...")` must fail before any fit and touch no file. It returns the message."""
    monkeypatch.chdir(tmp_path)

    def refused(command):
        before, count = contents(tmp_path), len(fits)
        assert main(command.split()) == 1
        assert (contents(tmp_path), len(fits)) == (before, count)
        (line,) = (line for line in capsys.readouterr().err.splitlines() if "note:" not in line)
        return line

    return refused


def contents(folder: Path):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}
