"""FunctionalLinearModel against its covariance, written out densely, and against a known β."""

import pickle

import numpy as np
import pytest
import torch
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import RidgeCV

import gpfda_torch as gf
from gpfda_torch.inference.optim.coordinates import Coordinates
from gpfda_torch.models.function_on_function.pairs import as_pairs
from gpfda_torch.models.functional_linear import fitting, gaps
from gpfda_torch.models.functional_linear.model import IntegralModel

RANDOM, S, T = np.random.default_rng(0), np.linspace(0, 1, 20) ** 1.5, np.linspace(0, 1, 12)
WEIGHTS = np.trapezoid(np.eye(20), S)
BETA = 3 * np.sin(4 * S)[:, None] * np.cos(3 * T)
X = 1 + RANDOM.normal(size=(400, 20)).cumsum(1) / 2
TRUTH = np.sin(5 * T) + (X * WEIGHTS) @ BETA
Y = TRUTH + RANDOM.normal(size=TRUTH.shape) * (0.1 + 0.2 * T) + 0.1 * RANDOM.normal(size=(400, 1))
HOLES = RANDOM.random(Y.shape)
S_NEW, T_NEW = np.array([0.2, 0.65]), np.array([-0.1, 0.33, 0.8])


def kept(share, n):
    return np.where(share > HOLES, Y, np.nan)[:n]


def matern(kernel, a, b):
    base = getattr(kernel, "base_kernel", kernel)
    r = (2 * base.nu) ** 0.5 * torch.tensor(np.abs(a[:, None] - b)) / base.lengthscale
    polynomial = {0.5: 1, 1.5: 1 + r, 2.5: 1 + r + r**2 / 3}[base.nu]
    return getattr(kernel, "outputscale", 1) * polynomial * (-r).exp()


def dense(model, y):
    """The log likelihood, and the means and variances of three responses and then of β."""
    n, s, t = len(y), np.r_[S, S_NEW], np.r_[T, T_NEW]
    x = (X[: n + 3] - X[:n].mean(0)) * WEIGHTS
    rows = torch.block_diag(torch.tensor(x), torch.eye(2))
    is_curve, is_old = (torch.arange(n + 5) < n + 3).double(), (torch.arange(n + 5) < n).double()
    slope, errors = (sum(matern(k, t, t) for k in p.kernels) for p in (model.slope, model.errors))
    joint = torch.kron(rows @ matern(model.integral.base_kernel, s, s) @ rows.T, slope)
    joint = joint + torch.kron(is_curve.outer(is_curve), matern(model.level, t, t))
    joint = joint + torch.kron(is_old.diag(), errors + model.likelihood.noise * torch.eye(len(t)))
    cells = np.arange(len(joint)).reshape(n + 5, -1)
    seen, new = cells[:n, : len(T)][~np.isnan(y)], cells[n:, len(T) :].ravel()
    train, cross = joint[seen][:, seen], joint[new][:, seen]
    residuals = torch.tensor(y[~np.isnan(y)] - np.nanmean(y))
    density = torch.distributions.MultivariateNormal(0 * residuals, train).log_prob(residuals)
    gain = torch.linalg.solve(train, cross.T).T
    mean = (gain @ residuals).view(5, 3) + np.nanmean(y) * is_curve[n:, None]
    return density, mean.detach(), (joint[new, new] - (gain * cross).sum(1)).view(5, 3).detach()


def covered(prediction, truth):
    return np.abs(prediction.mean - truth) < 1.96 * prediction.std


@pytest.fixture(scope="module")
def fitted():
    return gf.FunctionalLinearModel().fit(X[:60], Y[:60], S, T)


@pytest.mark.parametrize(("n", "share"), [(9, 1), (30, 1), (9, 0.9), (30, 0.5)])
def test_likelihood_and_gradients_equal_dense(n, share):
    y = kept(share, n)
    pairs = as_pairs(X[:n], y, S, T, torch.device("cpu"))[0]
    model = IntegralModel(pairs)
    posterior, parameters = fitting.posterior_of(model, pairs), Coordinates(model).parameters
    assert isinstance(posterior, gaps.GapPosterior) == (share < 1)
    found, wanted = posterior.log_likelihood(), dense(model, y)[0]
    torch.testing.assert_close(found, wanted, rtol=1e-6, atol=0)
    gradients = (torch.autograd.grad(value, parameters) for value in (found, wanted))
    torch.testing.assert_close(*gradients, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("share", [1, 0.8])
def test_predictions_and_slopes_equal_dense(share):
    y = kept(share, 15)
    model = gf.FunctionalLinearModel().fit(X[:15], y, S, T)
    density, mean, variance = dense(model.model_, y)
    found = model.predict(X[15:18], T_NEW), model.slope(S_NEW, T_NEW)
    scales = np.interp(T_NEW, *model._band_scales.numpy())
    assert model.log_likelihood_ == pytest.approx(density.item(), abs=1e-4)
    np.testing.assert_allclose(np.vstack([own.mean for own in found]), mean, atol=1e-5)
    np.testing.assert_allclose(np.vstack([own.std / scales for own in found]) ** 2, variance, 1e-4)
    rows = torch.tensor([[*X[15], time] for time in T_NEW])
    with torch.no_grad():
        torch.testing.assert_close(model.model_(rows).mean, mean[0], atol=1e-5, rtol=0)


def test_the_truth_is_recovered_and_covered_at_every_time(fitted):
    found, slope = fitted.predict(X[60:]), fitted.slope()
    ridge = RidgeCV(np.logspace(-3, 3, 20)).fit(X[:60], Y[:60]).predict(X[60:])
    assert np.std(found.mean - TRUTH[60:]) < 0.8 * np.std(ridge - TRUTH[60:])
    assert np.std(slope.mean - BETA) < 0.2 * BETA.std()
    assert min(covered(found, TRUTH[60:]).mean(), covered(slope, BETA).mean()) > 0.88
    coverage = covered(fitted.predict(X[60:], noisy=True), Y[60:]).mean(0)
    assert 0.88 < coverage.min() < coverage.mean() < 0.98
    integral = fitted.intercept().mean + (X[60:] * WEIGHTS) @ slope.mean
    np.testing.assert_allclose(found.mean, integral, atol=1e-8)


def test_no_effect_gives_a_slope_of_zero_with_honest_errors():
    slope = gf.FunctionalLinearModel().fit(X[:60], (Y - TRUTH)[:60], S, T).slope()
    assert covered(slope, 0).all()
    assert slope.std.min() > 1e-3


def test_sparse_responses_with_few_terms(monkeypatch):
    monkeypatch.setattr(fitting, "_WHILE_FITTING", (8, 20))
    monkeypatch.setattr(fitting, "_AT_THE_END", (10, 30))
    model = gf.FunctionalLinearModel().fit(X[:100], kept(0.25, 100), S, T)
    assert model.summary()["value"]["accuracy"].startswith("approximate: β has")
    assert np.std(model.predict(X[100:]).mean - TRUTH[100:]) < 0.12
    assert 0.9 < covered(model.predict(X[100:], noisy=True), Y[100:]).mean() < 0.98


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_and_offsets_do_not_matter(fitted, unit):
    other = clone(fitted).fit((X[:60] + 1e3) / unit, (Y[:60] + 300) * unit, 9 * S, 1.7e9 + 9e4 * T)
    found, wanted = other.predict((X[60:] + 1e3) / unit), fitted.predict(X[60:])
    np.testing.assert_allclose(found.mean / unit - 300, wanted.mean, atol=5e-3)
    np.testing.assert_allclose(found.std / unit, wanted.std, rtol=0.03)
    np.testing.assert_allclose(9 * other.slope().mean / unit**2, fitted.slope().mean, atol=0.03)


def test_copies_tensors_and_empty_requests(fitted, tmp_path):
    fitted.save(tmp_path / "model")
    for twin in (gf.load(tmp_path / "model"), pickle.loads(pickle.dumps(fitted))):
        np.testing.assert_allclose(twin.slope().std, fitted.slope().std)
    assert fitted.predict(X[:0]).mean.shape == fitted.slope([]).std.shape == (0, 12)
    x, y = torch.tensor(X[:20]).float(), torch.tensor(kept(0.99, 20)).float()
    with torch.device("meta"):
        model = clone(fitted).fit(x, y)
        results = model.predict(x, noisy=True).std, model.slope().std, model.intercept().mean
    assert {(r.dtype, r.device.type) for r in results} == {(torch.float32, "cpu")}


def test_bad_requests(fitted):
    with pytest.raises(NotFittedError):
        gf.FunctionalLinearModel().slope()
    with pytest.raises(ValueError, match="x_grid must be finite"):
        fitted.slope([np.nan])
    with pytest.raises(ValueError, match="x has 9 curves, but y has 8"):
        clone(fitted).fit(X[:9], Y[:8])
