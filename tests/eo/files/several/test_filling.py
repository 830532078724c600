"""The command fills several variables, with covariates, by the real model."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from gpfda_torch.cli import main
from tests.eo.short_fits import short_fits  # noqa: F401


@pytest.fixture
def truth(tmp_path, monkeypatch):
    """`a` is mostly noise that `b` shares, so only `b` can tell what its gaps hold."""
    monkeypatch.chdir(tmp_path)
    rng, dims = np.random.default_rng(0), ("time", "lat", "lon")
    shared, height = rng.normal(size=(12, 8, 8)), rng.normal(size=(8, 8))
    a, b = (each + 0.05 * rng.normal(size=shared.shape) for each in (shared + height, 3 * shared))
    return xr.Dataset(
        {"a": (dims, a), "b": (dims, b), "height": (dims[1:], height)},
        {"time": pd.date_range("2021-06-01", periods=12), "lat": range(8), "lon": range(8)},
    )


def gappy(truth):
    luck = np.random.default_rng(1).random(truth.a.shape)
    return truth.assign(a=truth.a.where(luck > 0.2), b=truth.b.where(luck < 0.9))


def test_a_cube_is_filled_and_its_model_is_used_again_in_tiles(truth, monkeypatch, capsys):
    gappy(truth)[["a", "b"]].to_netcdf("in.nc")
    truth.height.to_netcdf("dem.nc")
    options = "--var all --covariate dem.nc --save-model m.gpfda --plot a.png"
    assert main(f"fill in.nc out.nc {options}".split()) == 0
    assert "cells of b." in capsys.readouterr().out
    monkeypatch.setattr("gpfda_torch.eo.files.inputs.needs_chunks", lambda *_: True)
    assert main(["fill", "in.nc", "tiled.nc", "--model", "m.gpfda", "--covariate", "dem.nc"]) == 0
    for path in ("out.nc", "tiled.nc"):
        out = xr.load_dataset(path)
        assert out.a.notnull().all()
        assert float(((out.a - truth.a) ** 2).where(out.a_filled).mean()) < 0.5**2

    again = ["fill", "in.nc", "new.nc", "--model", "m.gpfda"]
    assert main(again) == main([*again, "--var", "a"]) == 1
    errors = capsys.readouterr().err
    assert "the same ones as --covariate" in errors
    assert "fitted to a, b, not to a." in errors


def test_a_table_is_filled_and_scored(truth, capsys):
    rows = gappy(truth).isel(lat=slice(4)).to_dataframe().reset_index()
    rows = rows.assign(site=rows.lat * 8 + rows.lon, kind=np.where(rows.lon < 4, "town", "farm"))
    rows.to_csv("in.csv", index=False)
    options = ["--var", "all", "--covariate", "height", "--covariate", "kind"]
    assert main(["fill", "in.csv", "out.csv", *options]) == 0
    out = pd.read_csv("out.csv")
    errors = out.a - truth.a.isel(lat=slice(4)).values.ravel()
    assert (errors[out.a_filled] ** 2).mean() < 0.5**2
    assert out.b_filled.equals(rows.b.isna())
    assert main(["validate", "in.csv", *options]) == 0
    assert capsys.readouterr().out.count("Scores on hidden patches of") == 2
