"""Site covariates in `CPACE`, against dense generalised least squares and universal kriging."""

import numpy as np
import pandas as pd
import pytest
import torch

import gpfda_torch as gf
from gpfda_torch.models.spatial_pace.cpace import covariates

RANDOM = np.random.default_rng(0)
SITES, T = RANDOM.uniform(0, 5, (50, 2)), np.linspace(0, 1, 6)
HEIGHT, NOISE = 1500 + 400 * RANDOM.normal(size=50), RANDOM.normal(size=50)
TRUTH = np.outer(np.sin(SITES.sum(1) / 2) + (HEIGHT - 1500) / 400, 1 + T)
Y = TRUTH + 0.1 * RANDOM.normal(size=TRUTH.shape)
SEEN, NEW = slice(28), slice(28, None)
ROWS = SITES[SEEN].repeat(6, 0), np.tile(T, 28), Y[SEEN].ravel()


def fitted(given, **settings):
    return gf.CPACE(1, **settings).fit(*ROWS, covariates=given[SEEN].repeat(6, 0))


@pytest.fixture(scope="module")
def plain():
    return gf.CPACE(1).fit(*ROWS)


@pytest.fixture(scope="module")
def model():
    return fitted(HEIGHT)


def test_a_useful_covariate_lowers_the_error_at_new_sites(model, plain):
    found = model.predict(SITES[NEW], T, covariates=HEIGHT[NEW])
    without = plain.predict(SITES[NEW], T).mean
    assert gf.metrics.rmse(TRUTH[NEW], found.mean) < 0.3 * gf.metrics.rmse(TRUTH[NEW], without)
    np.testing.assert_allclose(400 * model.covariate_effects_(T), [1 + T], rtol=0.1)


def test_noise_constants_and_duplicates_change_nothing(model, plain):
    for given, reference, own in (
        (np.column_stack([NOISE, 0 * NOISE + 0.1]), plain, None),
        (np.column_stack([HEIGHT, 2 * HEIGHT, NOISE]), model, HEIGHT[NEW]),
    ):
        found = fitted(given).predict(SITES[NEW], T, covariates=given[NEW])
        expected = reference.predict(SITES[NEW], T, covariates=own)
        np.testing.assert_allclose(found.mean, expected.mean, atol=0.01)
        np.testing.assert_allclose(found.std, expected.std, rtol=0.03)


def test_the_normal_equations_are_those_of_dense_least_squares(monkeypatch):
    equations, calls = covariates._normal_equations, []

    def checked(training, effects, y):
        x, gp = training.data.x, training.model
        with torch.no_grad():
            covariance = gp.covar_module(x).to_dense() + gp.likelihood.noise * torch.eye(len(x))
            shape = effects.shapes(x[:, -1])
            design = torch.cat([shape, effects.seen * shape], dim=1)
            weighted = torch.linalg.solve(covariance, design).T
            errors = torch.linalg.inv(weighted @ design)
            slope = (errors @ weighted @ (y - gp.mean_module(x)))[1:]
        gram, moments = equations(training, effects, y)
        torch.testing.assert_close(gram.inverse(), errors[1:, 1:], rtol=1e-5, atol=1e-9)
        torch.testing.assert_close(torch.linalg.solve(gram, moments), slope, rtol=1e-5, atol=1e-7)
        calls.append(None)
        return gram, moments

    monkeypatch.setattr(covariates, "_normal_equations", checked)
    fitted(np.column_stack([HEIGHT, NOISE]))
    assert calls


@torch.no_grad()
def test_predictions_are_those_of_dense_universal_kriging(model, monkeypatch):
    monkeypatch.setattr(model, "_shape_errors", None)
    effects, gp, n = model._effects, model.model_, 28 * 6
    x = torch.tensor(np.column_stack([SITES.repeat(6, 0), np.tile(T, 50)]))
    z = torch.tensor((HEIGHT - HEIGHT[SEEN].mean()) / HEIGHT[SEEN].std()).repeat_interleave(6)
    design, prior = z * effects.shapes(x[:, -1])[:, 0], gp.covar_module(x).to_dense()
    trend = gp.mean_module(x) + design * effects.coefficients.item()
    weights = torch.linalg.solve(prior[:n, :n] + gp.likelihood.noise * torch.eye(n), prior[:n])
    mean = trend + (torch.tensor(ROWS[2]) - trend[:n]) @ weights
    variance = prior.diag() - (weights * prior[:n]).sum(0)
    variance += (effects.root.item() * (design - design[:n] @ weights)) ** 2
    found = model.predict(SITES, T, covariates=HEIGHT)
    np.testing.assert_allclose(found.mean.ravel(), mean, atol=1e-6)
    np.testing.assert_allclose(found.std.ravel(), variance.sqrt(), rtol=1e-5)


@pytest.mark.parametrize(
    "settings",
    [{}, {"kernel": "white"}, {"inference": gf.Vecchia(8)}, {"inference": gf.Nystrom(12)}],
)
def test_draws_agree_with_predictions_far_beyond_the_seen_covariates(settings):
    model, where = fitted(HEIGHT, **settings), (SITES[27:29], T[:2])
    given = [HEIGHT[27], 9000.0]
    found, draws = (
        model.predict(*where, covariates=given),
        model.sample(*where, 3000, covariates=given),
    )
    assert (np.abs(draws.mean(0) - found.mean) < 0.2 * found.std).all()
    np.testing.assert_allclose(draws.std(0), found.std, rtol=0.1)
    assert model.predict(np.zeros((0, 2)), T, covariates=[]).mean.shape == (0, 6)


def test_mistakes_are_named(model, plain):
    rows = HEIGHT[SEEN].repeat(6)
    for given, message in (
        (HEIGHT[SEEN], "one row for each of the 168"),
        (rows + ROWS[1], "constant at a site.* rows 0 and 1"),
        (pd.Series(rows).mask(np.arange(168) == 7), "finite .* row 7"),
    ):
        with pytest.raises(ValueError, match=message):
            gf.CPACE(1).fit(*ROWS, covariates=given)
    for own, given, message in (
        (model, None, "fitted with covariates"),
        (model, HEIGHT[:3], "each of the 50 sites"),
        (plain, HEIGHT, "fitted without covariates"),
    ):
        with pytest.raises(ValueError, match=message):
            own.predict(SITES, T, covariates=given)
