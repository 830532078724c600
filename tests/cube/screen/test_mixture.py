"""Equivalent Gaussian readings against posteriors found by quadrature."""

import numpy as np
import pytest
import torch
from scipy import stats

from gpfda_torch.cube.screen.mixture import log_odds_bad, of_censored, of_mixture

GRID = np.linspace(-30, 30, 600_001)
VARIANCE = 1.7


def tensors(*numbers):
    return (torch.tensor([number], dtype=torch.float64) for number in numbers)


def moments(likelihood):
    weights = likelihood * stats.norm.pdf(GRID, scale=VARIANCE**0.5)
    mean = np.average(GRID, weights=weights)
    return mean, np.average((GRID - mean) ** 2, weights=weights)


def moments_given(reading):
    return moments(stats.norm.pdf(reading.error.item(), GRID, reading.excess.sqrt().item()))


@pytest.mark.parametrize("side", [-1, 1])
@pytest.mark.parametrize("bound", [-0.5, 0.0, 1.0, 9.0])
def test_a_censored_reading(side, bound):
    reading = of_censored(*tensors(side * bound, VARIANCE, side))
    np.testing.assert_allclose(moments_given(reading), moments(side * GRID >= bound), atol=2e-3)


def test_a_bound_that_is_far_behind_the_prediction_says_nothing():
    assert of_censored(*tensors(-60.0, VARIANCE, 1)).error.isnan()


@pytest.mark.parametrize("doubt", [0.05, 0.5, 1.0])
def test_a_reading_that_may_be_bad(doubt):
    error, bias, spread = -1.2, -2.0, 0.8
    mean, variance = moments(stats.norm.pdf(error, GRID + bias, spread))
    expected = doubt * mean + (1 - doubt) * error
    second = doubt * (variance + mean**2) + (1 - doubt) * error**2
    reading = of_mixture(*tensors(error, VARIANCE, doubt, bias, spread))
    np.testing.assert_allclose(moments_given(reading), (expected, second - expected**2), atol=1e-6)


def test_a_good_reading_is_kept_as_it_is_and_an_odd_one_is_dropped():
    assert [x.item() for x in of_mixture(*tensors(0.3, VARIANCE, 0, -2, 1))] == pytest.approx(
        [0.3, 0]
    )
    assert of_mixture(*tensors(-30, VARIANCE, 1, -2, 1)).error.isnan()


def test_the_odds_are_a_likelihood_ratio_that_never_favours_a_huge_error():
    errors = torch.tensor([0.0, -1.0, -4.0, -1e6]).double()
    odds = log_odds_bad(errors, torch.full_like(errors, 0.5), -4.0, 1.0)
    expected = stats.norm.logpdf(errors, -4, 1.25**0.5) - stats.t.logpdf(errors, 4, scale=0.5)
    np.testing.assert_allclose(odds[:3], expected[:3])
    assert odds[3] > 5
