"""FTSM on curves: trends in the scores, and the error of their estimated GPs."""

import numpy as np
import pandas as pd
import pytest
import torch
from gpytorch.kernels import RBFKernel, ScaleKernel

import gpfda_torch as gf
from gpfda_torch.models.ftsm.scores import estimation_variance, has_trend
from gpfda_torch.models.ftsm.trend import TrendKernel
from tests.models.common.fdata import FDataGrid

RANDOM, T, AGE = np.random.default_rng(0), np.arange(60.0), np.linspace(0, 1, 30)
WALK = (0.3 + 0.2 * RANDOM.normal(size=60)).cumsum()
NOISE = RANDOM.normal(scale=0.05, size=(60, 30))
CURVES = AGE**2 + np.outer(WALK, 1 - AGE) + NOISE


@pytest.fixture(scope="module")
def model():
    return gf.FTSM().fit(T[:40], CURVES[:40])


def test_curves_keep_their_shape_and_their_trend(model):
    found = model.predict(T[40:], noisy=True)
    assert model.mean_.shape == model.truncation_variance_.shape == model.components_.shape[1:]
    assert found.mean.shape == found.std.shape == (20, 30)
    assert model.summary()["value"]["score[0] trend"]
    # Twenty steps of the walk, and twenty times the error of a drift estimated from 39.
    assert found.std[-1, 0] == pytest.approx(0.2 * np.sqrt(20 + 20**2 / 39), rel=0.3)
    far = model.predict([239.0]).mean[0, 0] - CURVES[39, 0]
    assert far == pytest.approx(0.3 * 200, rel=0.3)


def test_labels_dates_and_grids(model):
    dates = pd.Series(pd.date_range("2001-01-01", periods=40), [f"day {k}" for k in range(40)])
    frame = pd.DataFrame(CURVES[:40], dates.index)
    for t, curves in [
        (dates[::-1], frame),
        (dates.array, frame.set_axis(dates.array)[::-1]),
        (dates, FDataGrid(CURVES[:40], AGE)),
    ]:
        found = gf.FTSM().fit(t, curves).predict(dates[-1:] + pd.Timedelta(days=5))
        np.testing.assert_allclose(found.mean, model.predict([44]).mean, atol=1e-2)


def test_a_cycle_gets_no_trend_and_settings_are_obeyed():
    cycle = np.outer(np.sin(T / 4), 1 - AGE) + NOISE
    rbf = ScaleKernel(RBFKernel())
    for curves, settings, wanted in [
        (cycle, {}, False),
        (cycle, {"trend": True, "kernel": rbf}, True),
        (CURVES, {"trend": False}, False),
        (CURVES, {"kernel": rbf}, False),
    ]:
        assert has_trend(gf.FTSM(1, **settings).fit(T, curves).score_models_[0]) == wanted


def test_the_trend_is_a_walk_plus_a_line_plus_an_integrated_walk():
    u, steps = np.array([-0.5, -0.2, 0.1, 0.5, 0.9]), (np.arange(-2000, 2000) + 0.5) / 2000
    passed = (steps * u[:, None] > 0) & (np.abs(steps) < np.abs(u[:, None]))
    walk, integrated = passed * 1.0, passed * np.abs(u[:, None] - steps)
    wanted = 100 + 10 * np.outer(u, u) + (walk @ walk.T + integrated @ integrated.T) / 2000
    kernel, x = TrendKernel(torch.tensor([10.0, 30.0]).double()), torch.tensor(20 + 20 * u)
    np.testing.assert_allclose(kernel(x).to_dense().detach(), wanted, atol=1e-5)
    np.testing.assert_allclose(kernel(x, diag=True).detach(), wanted.diagonal(), atol=1e-5)


def test_estimation_variance_equals_the_dense_delta_method():
    t, new = torch.tensor(T[:20]), torch.tensor([7.5, 22.0, 90.0]).double()
    y, errors = (t / 3).sin() + torch.tensor(NOISE[:20, 0]), torch.full_like(t, 1e-3)
    score = gf.GPR(ScaleKernel(RBFKernel())).fit(t, y, y_std=errors.sqrt())
    own = score.model_
    values = (
        own.likelihood.noise,
        own.covar_module.outputscale,
        score.kernel_.base_kernel.lengthscale,
    )
    logs, y0 = torch.cat([v.detach().flatten() for v in values]).log(), y - y.mean()

    def covariance(logs, a=t):
        noise, scale, length = logs.exp()
        white = (noise + errors).diag() if a is t else 0
        return scale * (-(((a[:, None] - t) / length) ** 2) / 2).exp() + white

    def weights(logs):
        return covariance(logs, new) @ covariance(logs).inverse()

    jacobian, inverse = torch.autograd.functional.jacobian, covariance(logs).inverse()
    gradients = jacobian(lambda at: weights(at) @ y0, logs)
    changes = jacobian(lambda at: covariance(at) @ inverse @ y0, logs)
    information = changes.T @ inverse @ changes / 2 + torch.eye(3)
    wanted = 2 * (gradients @ information.inverse() @ gradients.T).diagonal()
    wanted += (1 - weights(logs).sum(1)) ** 2 * covariance(logs).mean()
    found = estimation_variance(score, t, y, errors, new)
    torch.testing.assert_close(found, wanted, rtol=0.02, atol=0)
