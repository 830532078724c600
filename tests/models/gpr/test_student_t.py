import numpy as np
import pytest
import torch
from gpytorch.kernels import RBFKernel
from scipy import integrate, stats

import gpfda_torch as gf
from gpfda_torch.models.gpr.student_t import HeavyTailedPrediction

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")

X = np.linspace(0, 6, 80)


def spoilt(seed=0):
    random = np.random.default_rng(seed)
    y = np.sin(X) + 0.1 * random.normal(size=80)
    y[5::12] += random.normal(scale=5, size=7)
    return y


@pytest.fixture(scope="module")
def fitted():
    return gf.GPR(noise="student_t").fit(X, spoilt())


def test_the_posterior_and_likelihood_are_close_to_those_by_importance_sampling():
    x, y = np.linspace(0, 1.5, 7), np.array([0.1, 0.5, 0.4, 3.0, 0.9, 0.5, 0.7])
    kernel = RBFKernel().double().requires_grad_(False)
    kernel.lengthscale = 1.0
    model = gf.GPR(kernel, "zero", noise="student_t", noise_df=4, noise_variance=0.18).fit(x, y)
    prior, random = np.exp(-((x[:, None] - x) ** 2) / 2), np.random.default_rng(0)
    f = random.multivariate_normal(0 * x, prior, 200_000, method="eigh")
    weights = stats.t(4, scale=0.3).pdf(y - f).prod(1)
    mean, found = np.average(f, 0, weights), model.predict(x)
    np.testing.assert_allclose(found.mean, mean, atol=0.015)
    np.testing.assert_allclose(found.std**2, np.average((f - mean) ** 2, 0, weights), rtol=0.12)
    assert model.log_likelihood_ == pytest.approx(np.log(weights.mean()), abs=0.08)
    assert (model.noise_df_, model.noise_variance_) == pytest.approx((4, 0.18))


def test_outliers_do_not_move_the_fit_and_the_approximation_is_named(fitted):
    gaussian = gf.GPR().fit(X, spoilt())
    errors = [np.abs(own.predict(X).mean - np.sin(X)).mean() for own in (fitted, gaussian)]
    assert errors[0] < 0.05 < 0.1 < errors[1]
    assert fitted.noise_df_ < 3 < gaussian.noise_df_ == np.inf
    assert fitted.summary().loc["noise scale", "value"] == pytest.approx(0.1, rel=0.3)
    assert fitted.inference_note_.startswith("approximate: Student-t noise by expectation")


def test_a_clean_narrow_peak_is_not_taken_for_outliers():
    y = 3 * np.exp(-(((X - 3) / 0.2) ** 2)) + 0.05 * np.random.default_rng(0).normal(size=80)
    assert gf.GPR(noise="student_t").fit(X, y).predict([3.0]).mean == pytest.approx(3, abs=0.2)


def test_replicates_with_gaps_known_errors_and_a_fill_value():
    y = np.stack([spoilt(seed)[::2] * (-1) ** seed for seed in range(4)])
    y[0, 3], y[1, 20], y[2] = np.nan, 9.97e36, np.nan
    model = gf.GPR(mean="zero", noise="student_t").fit(X[::2], torch.tensor(y), y_std=0.05)
    found = model.predict(X, noisy=True)
    assert np.abs(found.mean.numpy() - np.outer([1, -1, 0, -1], np.sin(X))).max() < 0.25
    assert isinstance(found.interval()[0], torch.Tensor)


def test_ties_do_not_shrink_the_noise_without_a_word():
    y = np.sin(X) + 0.2 * np.random.default_rng(0).normal(size=80)
    assert gf.GPR(noise="student_t").fit(X, y.round()).model_.scale > 0.28
    with pytest.warns(UserWarning, match="of y equals 0"):
        gf.GPR(noise="student_t").fit(X, (y - 0.5).clip(0))


def test_vecchia_agrees_with_exact(fitted):
    model = gf.GPR(inference=gf.Vecchia(40), noise="student_t").fit(X, spoilt())
    np.testing.assert_allclose(model.predict(X).mean, fitted.predict(X).mean, atol=0.03)


@pytest.mark.parametrize("latent", [0.01, 0.7, 5.0])
def test_intervals_are_those_of_a_normal_plus_a_t(latent):
    std = np.sqrt([latent**2 + 3.0])
    half = HeavyTailedPrediction(np.zeros(1), std, 3.0, 3.0).interval(0.99)[1].item()
    below = integrate.quad(lambda z: stats.norm.pdf(z) * stats.t.cdf(half - latent * z, 3), -9, 9)
    assert below[0] == pytest.approx(0.995, abs=2e-5)


def test_noisy_draws_fill_the_interval(fitted):
    low, high = fitted.predict([2.0], noisy=True).interval(0.8)
    draws = fitted.sample([2.0], 5000, noisy=True)
    assert np.mean((low < draws) & (draws < high)) == pytest.approx(0.8, abs=0.02)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"noise": 0.1}, "To fix its size, use noise_variance"),
        ({"noise": "gaussian", "noise_df": 4}, "noise_df needs"),
        ({"noise_df": 2}, "noise_df must be above 2"),
        ({"noise_variance": 0}, "needs some noise"),
        ({"inference": gf.Nystrom(10)}, "needs inference="),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(ValueError, match=message):
        gf.GPR(**{"noise": "student_t"} | settings).fit(X, spoilt())
