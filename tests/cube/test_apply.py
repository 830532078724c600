"""A fitted cube model applied to tiles and to other dates."""

import pickle

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from gpfda_torch.cube.model import CubeModel
from gpfda_torch.metrics import score

SIDE, TIMES = 40, 100 + np.arange(12.0)
SITES = np.indices((SIDE, SIDE)).reshape(2, -1).T.astype(float)


def simulate(seed):
    """The truth and the gappy values: a tilt, two seasons' crops, weather and noise."""
    rng = np.random.default_rng(seed)

    def smooth(*widths):
        surface = gaussian_filter(rng.normal(size=(len(TIMES), SIDE, SIDE)), widths, mode="wrap")
        return (surface / surface.std()).reshape(len(TIMES), -1)

    crop = np.sin(TIMES / 2 + seed)[:, None] * rng.normal(size=SIDE**2) / 2
    truth = SITES[:, 0] / 10 + 3 * rng.normal(size=(len(TIMES), 1)) + crop + smooth(1, 3, 3) / 2
    truth += 0.1 * rng.normal(size=truth.shape)
    return truth, np.where(smooth(0, 2, 2) > 0.6, np.nan, truth)


TRUTH, VALUES = simulate(0)
GAPS = np.isnan(VALUES)


def scores(truth, mean, std):
    filled = np.isfinite(mean)
    return score(truth[filled], mean[filled], std[filled])


@pytest.fixture(scope="module")
def model():
    return CubeModel().fit(SITES, TIMES, VALUES)


@pytest.fixture(scope="module")
def whole(model):
    return model.apply(SITES, TIMES, VALUES, GAPS)


def test_the_model_is_small_and_applying_it_changes_nothing(model, whole):
    saved = pickle.dumps(model)
    assert len(saved) < VALUES.nbytes
    model.apply(SITES[:99], TIMES + 50, VALUES[:, :99], GAPS[:, :99])
    np.testing.assert_array_equal(model.apply(SITES, TIMES, VALUES, GAPS), whole)
    np.testing.assert_array_equal(pickle.loads(saved).apply(SITES, TIMES, VALUES, GAPS), whole)


def test_a_tile_with_its_halo_agrees_with_the_whole(model, whole):
    tile, core = SITES[:, 0] < 10 + model.halo_, SITES[:, 0] < 10
    assert not tile.all()
    mean, std = model.apply(SITES[tile], TIMES, VALUES[:, tile], (GAPS & core)[:, tile])
    expected_mean, expected_std = whole[0][:, tile], whole[1][:, tile]
    assert np.sqrt(np.nanmean(((mean - expected_mean) / expected_std) ** 2)) < 0.3
    assert np.nanmean(std / expected_std) == pytest.approx(1, abs=0.03)


def test_the_order_of_the_sites_does_not_matter(model, whole):
    order = np.random.default_rng(0).permutation(len(SITES))
    shuffled = model.apply(SITES[order], TIMES, VALUES[:, order], GAPS[:, order])
    np.testing.assert_allclose(shuffled, np.array(whole)[..., order], atol=3e-4)  # float32


@pytest.mark.parametrize(("n_sites", "n_seen"), [(1, 0), (300, 0), (300, 1), (300, 14)])
def test_a_tile_with_little_or_no_data_gets_the_fitted_means(model, n_sites, n_seen):
    truth = TRUTH[:, :n_sites]
    values = np.full_like(truth, np.nan)
    values.T.flat[:n_seen] = truth.T.flat[:n_seen]
    mean, std = model.apply(SITES[:n_sites], TIMES, values, np.isnan(values))
    np.testing.assert_array_equal(np.isfinite(mean + std), np.isnan(values))
    assert scores(truth, mean, std)["coverage"] > 0.7
    if not n_seen:
        np.testing.assert_allclose(mean[:, 0], TRUTH.mean(axis=1), atol=0.2)


@pytest.mark.parametrize("dates", [slice(3, 4), slice(2, 11)])
def test_some_of_the_fitted_dates_keep_their_means(model, dates):
    empty = np.full((len(TIMES), 2), np.nan)
    every = model.apply(SITES[:2], TIMES, empty, np.isnan(empty))
    some = model.apply(SITES[:2], TIMES[dates], empty[dates], np.isnan(empty[dates]))
    np.testing.assert_allclose(some, np.array(every)[:, dates])


def test_other_dates_are_filled_as_well_as_the_fitted_ones(model, whole):
    truth, values = simulate(1)
    assert model.knows(TIMES[2:])
    assert not model.knows(TIMES + 1)
    found = scores(truth, *model.apply(SITES, TIMES + 30, values, np.isnan(values)))
    assert found["rmse"] < 1.15 * scores(TRUTH, *whole)["rmse"]
    assert 0.92 < found["coverage"] < 0.98


def test_one_new_date_has_honest_intervals(model):
    truth, values = (array[:1] + 50 for array in simulate(1))
    found = scores(truth, *model.apply(SITES, TIMES[:1] + 30, values, np.isnan(values)))
    assert found["rmse"] < 0.7
    assert found["coverage"] > 0.88


def test_new_dates_need_data(model):
    with pytest.raises(ValueError, match="no observations"):
        model.apply(SITES, TIMES + 30, np.nan * VALUES, GAPS)


def test_a_constant_model_refuses_data_that_vary():
    constant = CubeModel().fit(SITES, TIMES, 0 * VALUES + 3)
    assert np.nanmax(constant.apply(SITES, TIMES + 30, 0 * VALUES + 3, GAPS)[0]) == 3
    with pytest.raises(ValueError, match="all 3"):
        constant.apply(SITES, TIMES, VALUES, GAPS)


def test_a_fit_to_scattered_blocks_fills_the_whole(whole):
    blocks = ((SITES - 2) % 24 < 12).all(axis=1)
    model = CubeModel().fit(SITES[blocks], TIMES, VALUES[:, blocks])
    found = scores(TRUTH, *model.apply(SITES, TIMES, VALUES, GAPS))
    # So few sites show the crops' shape for about half of the seeds, and it is worth a tenth.
    assert found["rmse"] < 1.15 * scores(TRUTH, *whole)["rmse"]
    assert 0.92 < found["coverage"] < 0.98
