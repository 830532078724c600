"""Fits and fills of dirty data, beside those of clean data."""

import numpy as np
import pytest
import torch

from gpfda_torch.cube import training
from gpfda_torch.cube.model import CubeModel
from gpfda_torch.cube.screen.hints import Hints
from gpfda_torch.cube.screen.quality import QualityModel
from gpfda_torch.cube.screen.suspects import doubted_readings
from gpfda_torch.metrics import coverage
from tests.cube.screen import scenes
from tests.cube.screen.scenes import CLEAN, CLOUD, SITES, TIMES, TRUTH, patches, rmse, spoiled


@pytest.fixture(scope="module", autouse=True)
def _shorter_fits():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(training, "_GROUPS", 70)
        patch.setattr(training, "_RIVAL_GROUPS", 10)
        patch.setattr(training, "_MINOR_GROUPS", 10)
        yield


def fill(values, reusable=False, **hints):
    model = CubeModel().fit(SITES, TIMES, values, reusable=reusable, hints=Hints(**hints))
    screened = model.screen(SITES, TIMES, values, Hints(**hints))
    return model, screened, *model.apply(SITES, TIMES, screened.values, CLOUD, screened.excess)


@pytest.fixture(scope="module")
def clean(_shorter_fits):
    model, screened, mean, _ = fill(CLEAN)
    np.testing.assert_array_equal(screened.values, CLEAN)
    assert screened.excess is None
    assert not model.warning_
    return rmse(mean)


def test_wild_values_do_no_harm(clean):
    values = CLEAN.copy()
    values.flat[np.flatnonzero(~CLOUD)[::1700][:10]] = [*np.geomspace(40, 1e6, 8), 0, -99]
    model, _, mean, _ = fill(values)
    assert rmse(mean) < 1.05 * clean
    assert "10 wild" in model.summary()
    assert "10 wild" in model.warning_


def test_missed_clouds_do_little_harm_unless_they_are_trusted(clean):
    values = spoiled(patches(), -3)
    model, screened, mean, std = fill(values)
    assert rmse(mean) < 1.15 * clean < 0.8 * rmse(fill(values, trust=True)[2])
    assert 0.92 < coverage(TRUTH[CLOUD], mean[CLOUD], std[CLOUD]) < 0.98
    assert screened.doubted[patches()].mean() > 0.95
    assert "too low" in model.warning_


def test_a_model_that_keeps_no_data_screens_them_the_same_way():
    values = spoiled(patches(), -3)
    once, (model, again, *_) = fill(values)[1], fill(values, reusable=True)
    assert model._fitted_data is None
    np.testing.assert_array_equal(once.doubted, again.doubted)


def test_false_alarms_of_a_flag_are_readmitted(clean):
    bad, alarms = patches(), patches(11) & ~patches()
    model, screened, mean, _ = fill(spoiled(bad, -3), quality=(bad | alarms) * 1.0, classes=True)
    share, bias, spread = model.screen_.quality.effects[:, 1]
    assert (share, bias, spread) == pytest.approx(
        (bad.sum() / (bad | alarms).sum(), -3, 0.87), rel=0.1
    )
    assert screened.doubted[bad].mean() > 0.97 > 0.05 > screened.doubted[alarms].mean()
    assert rmse(mean) < 1.12 * clean
    assert not model.warning_


@pytest.mark.parametrize("classes", [True, False])
def test_a_bias_that_goes_with_quality_is_taken_out(clean, classes):
    """A third of the readings are worse, so the model is fitted again with them."""
    score = scenes.smooth(3, 0, 4, 4)
    worse = score > -0.1
    quality = worse * 1.0 if classes else worse + 0.01 * scenes.smooth(12, 0, 0, 0)
    _, screened, mean, _ = fill(CLEAN - 1.5 * worse, quality=quality, classes=classes)
    assert abs(np.nanmean((screened.values - TRUTH)[worse])) < 0.1
    assert rmse(mean) < 1.3 * clean


def test_known_errors_weigh_the_readings(clean):
    error = np.where(np.random.default_rng(0).random(CLEAN.shape) < 0.3, 2.0, 0.0)
    values = CLEAN + error * np.random.default_rng(1).normal(size=CLEAN.shape)
    model, screened, mean, std = fill(values, error=error)
    assert rmse(mean) < 1.15 * clean
    assert model.noise_std_ < 0.2
    assert not screened.doubted.any()
    assert np.nanmean(std**2) == pytest.approx(1.2 + clean**2, rel=0.15)


@pytest.mark.parametrize("side", [-1, 1])
def test_readings_on_a_bound_are_censored(side):
    bound = np.quantile(TRUTH, 0.5 + 0.15 * side)
    bounds = (bound, np.inf) if side < 0 else (-np.inf, bound)
    values, truth = CLEAN.clip(*bounds), TRUTH.clip(*bounds)
    beyond = CLOUD & (side * (TRUTH - bound) > 0.7)
    model, screened, mean, std = fill(values, bounds=bounds)
    plain_mean, plain_std = model.apply(SITES, TIMES, values, CLOUD)

    def width(mean, std):
        return ((mean + 1.96 * std).clip(*bounds) - (mean - 1.96 * std).clip(*bounds))[
            beyond
        ].mean()

    def error(mean):
        return np.sqrt(np.mean((mean.clip(*bounds) - truth)[CLOUD] ** 2))

    assert not screened.doubted.any()
    assert width(mean, std) < 0.8 * width(plain_mean, plain_std)
    assert error(mean) < error(plain_mean)


def test_a_region_that_is_always_marked_shows_its_bias_at_its_edge():
    worse = scenes.COLUMN >= 10
    noise = 0.6 * np.random.default_rng(0).normal(size=CLEAN.shape)
    model = fill(CLEAN + worse * (noise - 1), quality=worse * 1.0, classes=True)[0]
    _, bias, spread = model.screen_.quality.effects[:, 1]
    assert (bias, spread) == pytest.approx((-1, 0.6), abs=0.2)


def test_a_negligible_effect_is_reported_as_none():
    group = torch.tensor([1, 2]).repeat(2000)
    error = torch.as_tensor(np.random.default_rng(0).normal(size=4000)) + 0.02 - 5 * (group == 2)
    model = QualityModel(np.arange(3.0), False, np.array([True, False, False, False]))
    words = model.fitted_to(group, error, torch.ones_like(error)).describe({})
    assert words.startswith("best: 0; 1: like the best; 2: 100% off by -")


def test_readings_whose_error_alone_is_known_are_screened():
    bad = patches()
    hints = Hints(error=np.where(bad, 0.05, np.nan))
    assert doubted_readings(SITES, TIMES, spoiled(bad, -3), False, hints)[bad].mean() > 0.9
