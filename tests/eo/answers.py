"""A simulated cube whose field and noise are known, and one fit to it."""

from functools import cache

import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import gaussian_filter

import gpfda_torch as gf
from tests.eo.short_fits import fits_of

FULL = 200  # groups of patches in a fit
SHAPE, NOISE = (16, 28, 28), 0.3


def field(seed, *widths, shape=SHAPE):
    values = gaussian_filter(np.random.default_rng(seed).normal(size=shape), widths, mode="wrap")
    return values / values.std()


def labelled(values):
    n_dates, height, width = values.shape
    coords = {
        "time": pd.date_range("2020-06-01", periods=n_dates),
        "y": range(height),
        "x": range(width),
    }
    return xr.DataArray(
        values, coords, name="v", attrs={"units": "K", "standard_name": "air_temperature"}
    )


FIELD = labelled(10 + field(0, 1, 2.5, 2.5) + field(1, 30, 2, 2))
MEASURED = FIELD.copy(data=FIELD.values + NOISE * field(2, 0, 0, 0))
CLOUD = field(3, 0, 3, 3) > 0.5
CLOUDY = MEASURED.where(~CLOUD)


@cache
def filler():
    with fits_of(FULL):
        return gf.Filler().fit(CLOUDY)


def cut_in_two(monkeypatch):
    """Let chunks of 14 columns be tiles, with a halo that leaves some of the cube out."""
    monkeypatch.setattr("gpfda_torch.eo.dask.chunked._MIN_TILE_SIDE", 7)
    monkeypatch.setattr(filler()._variables[""].models[0].models[0], "halo_", 10)
