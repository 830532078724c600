"""Variables under the same clouds search for neighbours once."""

import numpy as np
import pytest
import torch
import xarray as xr

import gpfda_torch as gf
from gpfda_torch.cube.predict import blocks
from gpfda_torch.cube.predict.sharing import SharedBlocks
from gpfda_torch.cube.predict.sweep import Sweep
from gpfda_torch.support.neighbours import NeighbourSearch
from tests.cube.test_algebra import NOISE, exact, gappy, joint, make_kernel, normal
from tests.eo.short_fits import short_fits  # noqa: F401

TIMES, POINTS = torch.arange(2).double(), 6 * normal(400, 2)


@pytest.fixture
def searched(monkeypatch):
    """The number of cells for which each search was made."""
    counts, on = [], blocks.BlockFinder.on
    monkeypatch.setattr(
        blocks.BlockFinder, "on", lambda f, *a: counts.append(f._wanted.sum()) or on(f, *a)
    )
    return counts


@torch.no_grad()
def swept(curves, shared):
    data = (
        NeighbourSearch(POINTS.numpy()),
        POINTS,
        TIMES,
        curves,
        curves.new_zeros(400, 2),
        0 * TIMES,
    )
    sweep = Sweep(make_kernel(TIMES), NOISE, *data, 0.6, np.ones(2, bool), False)
    result = torch.full((2, 400, 2), torch.nan).double()
    for batch, _ in sweep.predict(curves.isnan().numpy(), shared):
        assert result[0, batch.sites, batch.dates].isnan().all()
        result[:, batch.sites, batch.dates] = torch.stack([batch.mean, batch.variance + NOISE])
    assert torch.equal(result[0].isfinite(), curves.isnan())
    return result[:, curves.isnan()]


def test_the_same_gaps_take_the_same_blocks(searched):
    first, shared = gappy(400, 2), SharedBlocks()
    second = first + normal(400, 2, seed=8)
    swept(first, shared)
    searched.clear()
    found = swept(second, shared)
    assert not searched
    torch.testing.assert_close(found, swept(second, None))


def test_nearly_the_same_gaps_search_only_for_the_rest(searched):
    first, shared = gappy(400, 2), SharedBlocks()
    second = first.clone()
    second.view(-1)[first.flatten().isfinite().nonzero()[:3]] = torch.nan
    second.view(-1)[first.flatten().isnan().nonzero()[:2]] = 0.5
    swept(first, shared)
    searched.clear()
    variance = swept(second, shared)[1]
    assert searched == [3]
    least = exact(joint(make_kernel(TIMES), POINTS, TIMES), second)[1]
    assert (variance > least - 1e-6).all()
    torch.testing.assert_close(variance.mean(), swept(second, None)[1].mean(), rtol=0.03, atol=0)


def test_other_gaps_get_their_own_blocks():
    shared, other = SharedBlocks(), gappy(400, 2, seed=9)
    swept(gappy(400, 2), shared)
    torch.testing.assert_close(swept(other, shared), swept(other, None))


def test_the_bands_of_a_dataset_share_their_search(cloudy, searched):
    bands = xr.Dataset({"red": cloudy, "nir": np.sin(cloudy), "swir": cloudy**2})
    filler = gf.Filler().fit(bands)
    searched.clear()
    result = filler.fill(bands)
    assert sum(searched) == result.red_filled.sum() == result.swir_filled.sum()
