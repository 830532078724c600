import numpy as np
import pytest
from scipy import integrate, stats

from gpfda_torch.metrics import score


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
