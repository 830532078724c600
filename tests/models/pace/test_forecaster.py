"""What PACE's predictions add to its components, against dense algebra and on held-out curves."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import gpfda_torch as gf
from gpfda_torch.models.pace import result
from gpfda_torch.models.pace.residual import Conditioned

T = np.linspace(0, 1, 16)
SEEN = T < 0.7


def walks(count, seed, noise=0.2):
    random = np.random.default_rng(seed)
    return random.normal(size=(count, 16)).cumsum(1) + random.normal(0, noise, (count, 16))


def lines(count, seed, noise=0.2):
    random = np.random.default_rng(seed)
    return random.normal(size=(count, 2)) @ [T**0, T] + noise * random.normal(size=(count, 16))


def forecast(model, curves):
    given = np.where(SEEN, curves, np.nan)
    found = model.predict(range(len(curves)), T[~SEEN], noisy=True, given=given)
    return gf.metrics.score(curves[:, ~SEEN], found.mean, found.std)


@pytest.fixture(scope="module")
def rough():
    return gf.PACE().fit(walks(40, 0))


def test_rough_curves_are_followed_beyond_the_components(rough):
    new, truth = walks(500, 1), walks(500, 1, noise=0)
    plain = rough.mean_function_(T) + rough.transform(new) @ rough.eigenfunctions_(T)
    found = rough.predict(range(500), T, given=new)
    assert "residual variance" in rough.summary().index
    assert gf.metrics.rmse(truth, found.mean) < 0.8 * gf.metrics.rmse(truth, plain)
    assert gf.metrics.coverage(truth, found.mean, found.std) > 0.88
    assert 0.92 < forecast(rough, new)["coverage"] < 0.99


def test_a_given_number_of_components_keeps_its_curves_and_its_noise():
    model = gf.PACE(2).fit(walks(40, 0))
    latent, noisy = (model.predict(range(40), T, noisy) for noisy in (False, True))
    assert_allclose(latent.mean, model.mean_function_(T) + model.scores_ @ model.eigenfunctions_(T))
    assert_allclose(noisy.std**2, latent.std**2 + model.noise_variance_)
    assert 0.92 < forecast(model, walks(1000, 1))["coverage"] < 0.98


def test_curves_within_the_components_get_no_extras():
    assert gf.PACE().fit(lines(80, 0))._forecaster.rows() == {}


def test_conditioning_equals_dense(rough):
    fit, model = rough._components, rough._forecaster.model
    own = Conditioned.of(model, fit.sums(rough._data)[:1])
    design, y = fit.basis(torch.tensor(T)), torch.tensor(walks(40, 0)[0] - fit.centre) / fit.scale
    mean, root = model.coefficients[:, 0], model.coefficients[:, 1:]
    prior, departures = root @ root.T, y - design @ mean
    inverse = (design @ prior @ design.T + model.noise * torch.eye(16)).inverse()
    precision = design.T @ inverse @ design
    assert_allclose(own.coefficients[0], mean + prior @ design.T @ inverse @ departures, atol=1e-8)
    assert_allclose(own.covariance[0], prior - prior @ precision @ prior, atol=1e-8)
    assert_allclose(own.precision[0], precision, atol=1e-7)
    assert_allclose(own.distances[0], departures @ inverse @ departures)


def test_the_error_of_the_fit_equals_the_delta_method(rough):
    model, errors = rough._forecaster.model, rough._forecaster.errors
    own, rank = Conditioned.of(model, rough._components.sums(rough._data)[:1]), rough.n_components_
    design = rough._components.basis(torch.tensor(T))
    rest, loadings = model.coefficients[:, 1 + rank :], model.coefficients[:, 1 : 1 + rank].T

    def covariances(loadings):
        prior = loadings.T @ loadings + rest @ rest.T
        return prior, design @ prior @ design.T + model.noise * torch.eye(16)

    def gain(loadings):
        prior, total = covariances(loadings)
        return prior @ design.T @ total.inverse()

    y = torch.tensor(walks(40, 0)[0] - rough._components.centre) / rough._components.scale
    departures = y - design @ model.coefficients[:, 0]
    spread = departures.outer(departures) + covariances(loadings)[1]
    slopes = torch.func.jacfwd(gain)(loadings)
    kept = torch.eye(design.size(1)) - gain(loadings) @ design
    moved = torch.einsum("itap,apbq->itbq", slopes, errors.of_loadings)
    wanted = torch.einsum("itbq,ts->isbq", moved, spread).flatten(1) @ slopes.flatten(1).T
    wanted += kept @ errors.of_mean @ kept.T
    assert_allclose(errors.covariance(model, own)[0], wanted, atol=1e-8)


def test_the_prior_band_of_a_dozen_curves_widens_as_theory_says():
    # The mean and the variance of maximum likelihood each cost a share 1 / N.
    model = gf.PACE(2).fit(lines(12, 0, noise=0.05))
    found = model.predict([0], T, given=np.full((1, 16), np.nan)).std[0] ** 2
    assert_allclose(
        found / (model.eigenvalues_ @ model.eigenfunctions_(T) ** 2), 14 / 12, rtol=0.03
    )


def test_detail_that_all_curves_share_is_predicted():
    zigzag = 0.5 * (-1) ** np.arange(16)
    model = gf.PACE(n_basis=6).fit(lines(60, 0) + zigzag)
    scores = forecast(model, lines(300, 1) + zigzag)
    assert scores["rmse"] < 0.3
    assert 0.92 < scores["coverage"] < 0.98
    at, between = model.predict([0], [T[5], T[5:7].mean()]).std[0]
    assert between > 2 * at


def test_an_erratic_curve_gets_a_wider_band():
    noise = np.random.default_rng(0).choice([0.1, 0.5], (80, 1), p=[0.8, 0.2])
    std = gf.PACE().fit(lines(80, 0, noise)).predict(range(80), [0.5], noisy=True).std
    assert np.median(std[noise == 0.5]) > 1.5 * np.median(std[noise == 0.1])


def test_forecasts_allow_for_a_last_visit_that_is_unlike_the_others():
    random, curves = np.random.default_rng(0), lines(200, 0)
    ends = random.integers(4, 16, (200, 1))
    curves += (np.arange(16) == ends) * random.normal(0, 0.5, (200, 1))
    model = gf.PACE().fit(np.where(np.arange(16) <= ends, curves, np.nan))
    assert model.summary().loc["dropout factor", "value"] > 1.5
    given = np.where(np.arange(16) < ends, curves, np.nan)
    found = model.predict(range(200), T[ends[:, 0]], noisy=True, given=given, paired=True)
    assert gf.metrics.coverage(curves[np.arange(16) == ends], found.mean, found.std) > 0.92


@pytest.mark.parametrize("settings", [{}, {"n_components": 2}, {"refine": False}])
def test_paired_rows_are_the_diagonal_of_the_table(settings, monkeypatch):
    model, curves, t = gf.PACE(**settings).fit(walks(20, 0)), [7, 2, 7, 19], [0.1, 0.9, 0.5, 0.5]
    with pytest.warns(UserWarning, match="pass paired=True"):
        table = model.predict(curves, t, noisy=True)
    monkeypatch.setattr(result, "_CURVES_AT_ONCE", 2)
    rows = model.predict(curves, t, noisy=True, paired=True)
    assert_allclose(rows.mean, table.mean.diagonal())
    assert_allclose(rows.std, table.std.diagonal())
    with pytest.raises(ValueError, match="needs a time for each label"):
        model.predict(curves, t[:3], paired=True)


def test_the_extras_follow_units_and_devices():
    curves = walks(30, 0) + 3 * (-1) ** np.arange(16)
    plain = gf.PACE(n_basis=6).fit(curves).predict([3], [0.31], noisy=True)
    moved = torch.tensor(1e6 * (curves + 100))
    with torch.device("meta"):
        found = gf.PACE(n_basis=6).fit(5 + 1e3 * T, moved).predict([3], [315], noisy=True)
    assert_allclose(found.mean / 1e6 - 100, plain.mean, atol=1e-3)
    assert_allclose(found.std / 1e6, plain.std, rtol=1e-2)
