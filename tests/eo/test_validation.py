import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import gpfda_torch as gf
from gpfda_torch.eo.validation.hiding import choose_hidden
from gpfda_torch.metrics import score
from tests.eo.tables import cube_of, laid_out


def hide(data, mask=None, seed=0):
    return laid_out(choose_hidden(cube_of(data, mask), seed), data, mask, elsewhere=False)


def test_the_scores_are_those_of_filling_the_hidden_patches(cloudy, truth):
    hidden = hide(cloudy).values
    result = gf.fill(cloudy.where(~hidden), mask=cloudy.notnull().any("time"))
    expected = score(truth.values[hidden], result.sst.values[hidden], result.sst_std.values[hidden])
    assert gf.validate(cloudy) == pytest.approx(expected, rel=0.02)


def test_patches_are_the_gaps_of_other_dates(cloudy):
    observed = cloudy.notnull().values
    for seen, hidden in zip(observed, hide(cloudy).values, strict=True):
        assert any(np.array_equal(hidden, seen & ~other) for other in observed)
        assert hidden.any() == seen.any()


@pytest.mark.parametrize("kind", ["cloudy", "image", "gap-free", "sparse", "stations", "one site"])
def test_a_fair_share_of_the_observations_is_hidden(kind, cloudy, truth, stations):
    data = {
        "cloudy": cloudy,
        "image": cloudy[0],
        "gap-free": truth,
        "sparse": truth.where(np.random.default_rng(0).random(truth.shape) < 0.02),
        "stations": stations,
        "one site": truth[:, :1, :1],
    }[kind]
    hidden = hide(data)
    assert not (hidden & data.isnull()).any()
    assert 0.05 <= hidden.sum() / data.count() <= 0.4


@pytest.mark.parametrize(("x", "y", "unit"), [("lon", "lat", 0.01), ("x", "y", 1e3)])
def test_simulated_patches_are_blobs(x, y, unit):
    axis = np.arange(100) * unit
    hidden = hide(xr.DataArray(np.ones((100, 100)), coords={y: axis, x: axis})).values
    # Among scattered pixels, only a fifth would have a hidden neighbour.
    assert hidden[1:][hidden[:-1]].mean() > 0.8
    assert hidden[:, 1:][hidden[:, :-1]].mean() > 0.8


def test_only_wanted_pixels_are_hidden(cloudy):
    north = (cloudy.lat > 42).broadcast_like(cloudy[0])
    hidden = hide(cloudy, north)
    assert hidden.any()
    assert not (hidden & ~north).any()


def test_the_seed_chooses_the_patches(truth):
    assert_array_equal(hide(truth, seed=1), hide(truth, seed=1))
    assert (hide(truth, seed=1) != hide(truth, seed=2)).any()


def test_wild_readings_are_not_scored(cloudy):
    hidden = laid_out(choose_hidden(cube_of(cloudy), 0), cloudy, elsewhere=False)
    cloudy[tuple(np.argwhere(hidden.values)[0])] = 500
    with pytest.warns(UserWarning, match="hidden readings are doubted.*not scored"):
        assert gf.validate(cloudy)["rmse"] < 1
    assert gf.validate(cloudy, outliers="trust")["rmse"] > 10
