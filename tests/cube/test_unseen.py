"""Honest intervals in unseen seasons, for a single series, and where the spread is uneven."""

import numpy as np
import pytest
import torch

from gpfda_torch.cube import training
from gpfda_torch.cube.baseline import series
from gpfda_torch.cube.baseline.seasons import unseen_in_phase, unseen_in_time, unseen_places
from gpfda_torch.cube.model import CubeModel

YEAR = 365.25
SITES = np.indices((10, 10)).reshape(2, -1).T.astype(float)
ONE_SITE = np.zeros((1, 2))


@pytest.fixture(autouse=True)
def short_fits(monkeypatch):
    for name in ("_GROUPS", "_RIVAL_GROUPS"):
        monkeypatch.setattr(training, name, 30)


def fill(sites, times, truth, gaps):
    values = np.where(gaps, np.nan, truth)
    fitted = CubeModel().fit(sites, times, values, cycles=[YEAR], reusable=False)
    mean, std = fitted.apply(sites, times, values, gaps)
    return fitted, mean, np.abs(mean - truth) < 1.96 * std


def greenness(times, rng, n_sites, noise):
    bump = np.exp(-(((times[:, None] % YEAR - 200) / 60) ** 2))
    return 0.2 + bump * rng.normal(0.5, 0.03, n_sites) + rng.normal(0, noise, (len(times), n_sites))


@pytest.mark.parametrize("case", ["winter", "nearly", "western winter", "last third"])
def test_an_unseen_season_is_covered_and_reported(case):
    rng, times = np.random.default_rng(0), 16.0 * np.arange(69)
    truth, winter = greenness(times, rng, 100, 0.02), np.abs(times[:, None] % YEAR - 200) > 70
    hidden = np.ones_like(truth, dtype=bool) & {
        "winter": winter,
        "nearly": winter & (rng.random(truth.shape) > 0.01),
        "western winter": winter & (SITES[:, 0] < 6),
        "last third": times[:, None] > 730,
    }[case]  # fmt: skip
    fitted, mean, covered = fill(SITES, times, truth, hidden)
    assert covered[hidden].mean() > 0.85
    assert np.abs(mean - truth)[hidden].max() < 0.4
    assert "caution" in fitted.summary()


def test_dates_that_are_lost_at_random_are_no_unseen_season():
    rng, times = np.random.default_rng(0), torch.arange(230).double()
    curves = torch.tensor(np.where(rng.random((100, 230)) < 0.9, np.nan, 1))
    curves[:, rng.random(230) < 0.3] = torch.nan
    counts, periods = curves.isfinite().sum(0), (YEAR / 16, YEAR / 32)
    assert not unseen_in_phase(times, counts[None], periods).any()
    assert not unseen_in_time(times, counts, periods).any()
    assert unseen_places(SITES, times, curves, periods) is None


def test_the_series_posterior_equals_dense():
    times, rng = torch.arange(18).double(), np.random.default_rng(0)
    seen, values = times % 4 != 1, torch.tensor(rng.normal(size=18))
    shapes, spectrum = series._harmonics(times, (7.0,))
    drift = series._Drift(times[seen], torch.full_like(times, 0.1)[seen], 3.0, 0.2)
    prior, one = torch.cat([spectrum.new_tensor([5.0]), spectrum]), times.new_ones(())
    columns = torch.column_stack([shapes, values])[seen]
    ours = series._posterior(series._Candidate(0, drift, prior, one), columns, times, shapes)
    covariance = (shapes * prior) @ shapes.T + drift.smooth(times[:, None] - times)
    noise = 0.3 * torch.eye(int(seen.sum())).double()
    weights = torch.linalg.solve(covariance[seen][:, seen] + noise, covariance[seen]).T
    torch.testing.assert_close(ours.mean[:, 0], weights @ values[seen])
    torch.testing.assert_close(ours.variance, (covariance - weights @ covariance[seen]).diagonal())


def test_a_single_series_gets_its_noise_and_beats_interpolation():
    rng, times = np.random.default_rng(0), 8.0 * np.arange(600)
    truth, gaps = greenness(times, rng, 1, 0.03), rng.random((600, 1)) < 0.4
    fitted, mean, covered = fill(ONE_SITE, times, truth, gaps)
    linear = np.interp(times, times[~gaps[:, 0]], truth[~gaps])[:, None]
    assert fitted.noise_std_ == pytest.approx(0.03, rel=0.1)
    assert (mean - truth)[gaps].std() < 0.9 * (linear - truth)[gaps].std()
    assert 0.92 < covered[gaps].mean() < 0.98
    assert "caution" not in fitted.summary()


def test_the_model_of_one_series_follows_another():
    rng, times = np.random.default_rng(0), 16.0 * np.arange(69)
    truth, gaps = greenness(times, rng, 1, 0.02), rng.random((69, 1)) < 0.3
    fitted = fill(ONE_SITE, times, truth, gaps)[0]
    mean, _ = fitted.apply(ONE_SITE, times, np.where(gaps, np.nan, 2 - truth), gaps)
    assert np.abs(mean - (2 - truth))[gaps].max() < 0.1


def test_lively_sites_among_quiet_ones_get_wider_intervals():
    rng, times = np.random.default_rng(0), np.arange(40.0)
    lively = rng.random(100) < 0.2
    truth, gaps = np.where(lively, 30, 1) * rng.normal(size=(40, 100)), rng.random((40, 100)) < 0.3
    covered = fill(SITES, times, truth, gaps)[2]
    assert 0.9 < covered[gaps & lively].mean() < 0.99
