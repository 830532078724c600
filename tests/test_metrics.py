import numpy as np
import pytest
import torch
from scipy import integrate, stats

from gpfda_torch.metrics import coverage, crps, mae, rmse, score


def test_errors_and_coverage():
    scores = score([1.95, -1.97, 0, 4], mean=np.zeros(4), std=[1, 1, 1, 3])
    assert scores["rmse"] == pytest.approx(np.sqrt((1.95**2 + 1.97**2 + 16) / 4))
    assert scores["mae"] == pytest.approx(1.98)
    assert scores["coverage"] == 0.75


@pytest.mark.parametrize(("truth", "mean", "std"), [(0, 0, 1), (3, 1, 0.5), (-2, 1, 4)])
def test_crps_equals_its_defining_integral(truth, mean, std):
    forecast = stats.norm(mean, std)
    below = integrate.quad(lambda x: forecast.cdf(x) ** 2, -np.inf, truth)[0]
    above = integrate.quad(lambda x: forecast.sf(x) ** 2, truth, np.inf)[0]
    assert score(truth, mean, std)["crps"] == pytest.approx(below + above)


@pytest.mark.filterwarnings("error")
def test_a_certain_forecast_scores_its_absolute_error():
    scores = score([1, 4], mean=[1, 1], std=0)
    assert (scores["crps"], scores["coverage"]) == (1.5, 0.5)


def test_tensors_gaps_and_levels():
    truth, mean = torch.tensor([1.0, torch.nan, -3.0]), torch.zeros(3, requires_grad=True)
    assert rmse(truth, mean) == pytest.approx(np.sqrt(5))
    assert mae(np.ma.masked_equal([1, 99, -3], 99), mean) == crps(truth, mean, 0) == 2
    assert [coverage(truth, mean, 1.0, level) for level in (0.5, 0.95, 0.999)] == [0, 0.5, 1]


def test_a_missing_prediction_is_not_hidden():
    assert np.isnan(list(score([1, 2], [1, np.nan], 1).values())).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, 2], [[1], [2]], 1), r"truth has shape \(2,\), to which mean, \(2, 1\)"),
        (([np.nan], [1], 1), "no observed value"),
        (([1], [1], -2), "not be negative, but holds -2"),
        (([1], [1], 1, 95), "not 95"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        coverage(*arguments)
