"""A log transform and bounds: the distribution that they imply, and fills that respect them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm

import gpfda_torch as gf
from gpfda_torch import metrics
from gpfda_torch.eo.arrays.transforms import Transform
from gpfda_torch.eo.validation.tally import score

QUANTILES = norm.ppf((np.arange(400_000) + 0.5) / 400_000)
CASES = {
    "both bounds": (Transform(low=0, high=1), lambda z: np.clip(z, 0, 1)),
    "upper bound": (Transform(high=1), lambda z: np.minimum(z, 1)),
    "log": (Transform(log=True), np.exp),
    "log with zeros": (Transform(True, 0, offset=0.8), lambda z: np.maximum(np.exp(z) - 0.8, 0)),
    "log within bounds": (Transform(True, 0.9, 3), lambda z: np.clip(np.exp(z), 0.9, 3)),
}


@pytest.mark.parametrize(("transform", "to_values"), CASES.values(), ids=CASES)
@pytest.mark.parametrize(
    ("mean", "std"), [(0.5, 0.6), (-0.4, 0.3), (1.2, 0.2), (0.3, 1e-7), (0, 0)]
)
def test_the_std_and_the_interval_are_those_of_the_values(transform, to_values, mean, std):
    values, arguments = to_values(mean + std * QUANTILES), (np.array([mean]), np.array([std]))
    assert_allclose(transform.std(*arguments), values.std(), rtol=2e-3, atol=1e-13)
    expected = np.quantile(values, [0.025, 0.975])
    assert_allclose(np.ravel(transform.interval(*arguments)), expected, rtol=1e-3)


def test_the_scores_are_those_of_the_log_normal():
    rng = np.random.default_rng(0)
    mean, std = rng.normal(size=500), rng.uniform(0.2, 0.8, 500)
    z = rng.normal(size=500)
    truth = np.exp(mean + std * z)
    tails = norm.cdf(z - std) + norm.cdf(std / np.sqrt(2)) - 1
    crps = truth * (2 * norm.cdf(z) - 1) - 2 * np.exp(mean + std**2 / 2) * tails
    scores = score(truth, mean, std, Transform(log=True))
    assert scores["crps"] == pytest.approx(crps.mean(), rel=2e-3)
    assert scores["coverage"] == metrics.coverage(np.log(truth), mean, std)
    assert scores["rmse"] == pytest.approx(metrics.rmse(truth, np.exp(mean)))


def test_log_fills_the_logarithm(cloudy):
    image = np.exp(cloudy[0].astype(float) - 12).assign_attrs(units="mg m-3")
    result, of_log = gf.fill(image, transform="log"), gf.fill(np.log(image))
    assert_allclose(result.sst, np.exp(of_log.sst))
    assert_allclose(result.sst_upper, np.exp(of_log.sst + norm.ppf(0.975) * of_log.sst_std))
    assert_array_equal(result.sst.where(~result.sst_filled), image)
    assert result.sst_lower.attrs["units"] == "mg m-3"


def test_rain_keeps_its_zeros_and_land_stays_empty(cloudy):
    rain = (cloudy[:3] - 13).clip(min=0) ** 2
    result = gf.fill(rain, transform="log", bounds=(0, None))
    sea = rain.notnull().any("time")
    for name in ("sst", "sst_std", "sst_lower", "sst_upper"):
        assert ((result[name] >= 0) == sea).all()
    assert (((result.sst_lower <= result.sst) & (result.sst <= result.sst_upper)) == sea).all()
    fills = result.sst.values[result.sst_filled]
    assert (fills == 0).any()
    assert (fills > 0).any()


def test_the_offset_for_zeros_follows_the_unit():
    rain, transform = np.array([0, 0, 0.2, 1, 5, np.nan]), Transform.from_options("log", (0, None))
    in_mm, in_m = transform.fitted_to(rain), transform.fitted_to(rain / 1000)
    assert_allclose(in_mm.forward(rain), in_m.forward(rain / 1000) + np.log(1000))
    assert_allclose(in_m.inverse(in_m.forward(rain / 1000)), rain / 1000, atol=0)


def test_validation_counts_a_value_on_a_bound_as_covered(cloudy):
    ice = (cloudy[0] - 12).clip(0.1, 0.7)  # neither bound is exact in single precision
    assert gf.validate(ice, bounds=(0.1, 0.7))["coverage"] > 0.85


@pytest.mark.usefixtures("no_fit")
@pytest.mark.parametrize("function", [gf.fill, gf.validate])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"transform": "sqrt"}, "'sqrt' is unknown"),
        ({"bounds": (1, 0)}, r"low < high, not \(1, 0\)"),
        ({"bounds": 5}, "low < high, not 5"),
        ({"bounds": "01"}, "low < high, not '01'"),
        ({"bounds": (np.nan, 1)}, "low < high"),
        ({"bounds": (None, 1)}, r"outside the bounds \(-inf, 1\).*clip"),
        ({"transform": "log"}, r"positive values.*such as 0.*bounds=\(0, None\)"),
        ({"transform": "log", "bounds": (-1, 9)}, "no logarithm"),
    ],
)
def test_bad_options(cloudy, function, options, message):
    with pytest.raises(ValueError, match=message):
        function((cloudy - 12).clip(min=0), **options)
