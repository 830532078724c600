import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from scipy.stats import multivariate_normal
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

import gpfda_torch as gf
from gpfda_torch.inference.methods.vecchia.metric import kernel_metric
from gpfda_torch.inference.optim.minimise import Outcome
from gpfda_torch.models.spatial_pace import base, training
from gpfda_torch.models.spatial_pace.cpace import estimator
from gpfda_torch.operators.cpace import score_space

SMALL = gf.simulate.spatial_curves("C", shape=(8, 7))
ROWS = SMALL.sites, SMALL.t, SMALL.y
SITES, TIMES = SMALL.grid[[3, 4, 20, 21]], np.array([0.5, 4.0, 9.0])


@pytest.fixture(scope="module")
def model():
    return gf.CPACE(2).fit(*ROWS)


def posterior(model, sites, t, y, new_sites=SITES):
    """The log likelihood, and the mean and covariance at `new_sites` by TIMES, all densely."""
    x = torch.tensor(np.column_stack([sites, t]))
    new = torch.tensor([[*site, time] for site in new_sites for time in TIMES])
    whole = model.model_.covar_module(torch.cat([x, new])).to_dense().detach().numpy()
    n, residuals = len(x), y - model.mean_function_(t)
    noisy = whole[:n, :n] + model.noise_variance_ * np.eye(n)
    gain = np.linalg.solve(noisy, whole[:n, n:])
    mean = (residuals @ gain).reshape(len(new_sites), -1) + model.mean_function_(TIMES)
    value = multivariate_normal(cov=noisy).logpdf(residuals)
    covariance = whole[n:, n:] - whole[n:, :n] @ gain
    if (shapes := model._shape_errors) is not None:
        centred = (mean - model.mean_function_(TIMES)).T
        scores = np.linalg.lstsq(model.eigenfunctions_(TIMES).T, centred)[0].T
        z = np.insert((scores - shapes.centre.numpy()) @ shapes.standardiser.numpy(), 0, 1, axis=1)
        root = np.kron(z, shapes.basis(torch.tensor(TIMES))) @ shapes.roots.flatten(0, 1).numpy()
        covariance += root @ root.T
    return value, mean, covariance


def assert_is_dense(model, rows=ROWS):
    value, mean, covariance = posterior(model, *rows)
    found = model.predict(SITES, TIMES)
    assert model.log_likelihood_ == pytest.approx(value, abs=1e-5)
    np.testing.assert_allclose(found.mean, mean, atol=1e-6)
    np.testing.assert_allclose(found.std.ravel() ** 2, covariance.diagonal(), atol=1e-6)


def error(model, data):
    return np.mean((model.predict(data.grid, data.times).mean - data.truth)[~data.seen] ** 2)


def test_results_are_those_of_the_dense_gp_and_come_from_score_space(model, monkeypatch):
    sizes, factorise = [], score_space._factorise

    def spy(*args):
        factor = factorise(*args)
        sizes.append(len(factor))
        return factor

    monkeypatch.setattr(score_space, "_factorise", spy)
    assert_is_dense(model)
    assert sizes == [2 * 28]
    assert model.inference_note_ == "exact"
    latent, reading = (model.predict(SITES, TIMES, noisy).std for noisy in (False, True))
    np.testing.assert_allclose(reading**2 - latent**2, model.noise_variance_)


def test_components_describe_the_predictions(model):
    t = np.linspace(*model.domain_, 2001)
    functions = model.eigenfunctions_(t)
    gram = np.trapezoid(functions[:, None] * functions, t)
    np.testing.assert_allclose(gram, np.eye(2), atol=1e-5)
    curves = model.mean_function_(t) + model.scores_ @ functions
    np.testing.assert_allclose(model.predict(model.sites_, t).mean, curves, atol=1e-8)
    np.testing.assert_allclose(model.predict_scores(model.sites_[:3]), model.scores_[:3])
    assert model.eigenvalues_[0] > model.eigenvalues_[1]
    assert model.summary()["value"]["eigenvalue[1]"] == model.eigenvalues_[1]
    assert model.predict(np.zeros((0, 2)), TIMES).mean.shape == (0, 3)


def test_draws_follow_the_joint_posterior(model):
    _, mean, covariance = posterior(model, *ROWS)
    draws = model.sample(SITES, TIMES, 40_000, noisy=True)
    np.testing.assert_allclose(draws.mean(0), mean, atol=0.015)
    wanted = covariance + model.noise_variance_ * np.eye(12)
    np.testing.assert_allclose(np.cov(draws.reshape(-1, 12).T), wanted, atol=0.015)


def test_bands_allow_for_the_error_that_no_scores_could_undo():
    squares = []
    for seed in range(4):
        data = gf.simulate.spatial_curves("A", seed, shape=(10, 10), n_seen=100)
        model, t = gf.CPACE(2, "white").fit(data.sites, data.t, data.y), data.times[2:-2]
        functions, errors = model.eigenfunctions_(t), model.predict(data.grid, t).mean
        errors -= data.truth[:, 2:-2]
        errors -= errors @ np.linalg.pinv(functions) @ functions
        expected = model._shape_errors.variance(torch.tensor(model.scores_), torch.tensor(t))
        squares.append([np.mean(errors**2), expected.mean()])
    assert 0.6 < np.divide(*np.sum(squares, 0)) < 2

    draws = model.sample(data.grid[:1], t, 4000)[:, 0]
    draws -= draws.mean(0)
    draws -= draws @ np.linalg.pinv(functions) @ functions
    assert draws.var() == pytest.approx(expected[0].mean().item(), rel=0.1)


def test_recovers_the_truth_and_mini_batches_lose_little(monkeypatch):
    data = gf.simulate.spatial_curves("C", seed=1, shape=(28, 24))
    whole = gf.CPACE().fit(data.sites, data.t, data.y)
    assert (whole.n_components_, whole.converged_) == (2, True)
    assert whole.inference_note_.startswith("exact; parameters from Vecchia's likelihood")
    assert whole.noise_variance_ == pytest.approx(0.25, rel=0.1)
    low, high = whole.predict(data.grid, data.times).interval()
    assert 0.9 < np.mean((low < data.truth) & (data.truth < high)) < 0.985
    assert (
        error(whole, data) < error(gf.CPACE(2, "white").fit(data.sites, data.t, data.y), data) / 5
    )

    monkeypatch.setattr(training, "_MOST_ENTRIES", 100_000)
    monkeypatch.setattr(training, "_STEPS", 40)
    monkeypatch.setattr(base, "_MOST_EXACT_SCORES", 100)
    batched = gf.CPACE(2).fit(data.sites, data.t, data.y)
    assert batched.inference_note_.startswith("approximate")
    assert "mini-batches" in batched.inference_note_
    assert error(batched, data) < 1.2 * error(whole, data)


@pytest.mark.parametrize(
    ("settings", "note"),
    [
        ({"kernel": "white"}, "exact: the sites are independent"),
        ({"kernel": ["matern12", "white"], "inference": "exact"}, "exact"),
        ({"inference": gf.Vecchia(28)}, "approximate: each site is conditioned on 28"),
        ({"inference": gf.Nystrom(10)}, "approximate: Nyström scores on up to 10"),
    ],
    ids=["white", "list", "vecchia", "nystrom"],
)
def test_each_method_equals_the_dense_gp_of_its_kernel(settings, note):
    model = gf.CPACE(2, **settings).fit(*ROWS)
    assert model.inference_note_.startswith(note)
    assert_is_dense(pickle.loads(pickle.dumps(model)))
    assert np.isfinite(model.sample(SITES, TIMES, 2)).all()


def test_anisotropy_is_found():
    data = gf.simulate.spatial_curves("C", shape=(14, 12))
    model = gf.CPACE(2, anisotropic=True).fit(data.sites * [1, 6], data.t, data.y)
    stretch = model.score_kernels_[0].base_kernel
    assert 3 < stretch.ratio < 12
    assert abs(stretch.angle.sin()) < 0.2


def test_gibbs_terms_are_kept_only_where_they_help():
    def gibbs(model):
        return [part for part in model.model_.modules() if hasattr(part, "lengthscale_fn")]

    data = gf.simulate.spatial_curves("B", shape=(11, 10))
    steady = gf.CPACE(1, "gibbs").fit(data.sites, data.t, data.y)
    assert "stationary" in steady.inference_note_
    assert not gibbs(steady)

    # A wave that is smooth on the left, and ever faster towards the right.
    random, sites = np.random.default_rng(0), np.linspace(0, 1, 120)
    t = random.random((120, 4))
    y = np.sin(60 * sites**6)[:, None] * (1 + t) + random.normal(0, 0.05, t.shape)
    varying = gf.CPACE(1, "gibbs").fit(sites.repeat(4), t.ravel(), y.ravel())
    assert "Gibbs terms kept" in varying.inference_note_
    left, right = gibbs(copy.deepcopy(varying))[0].lengthscale_fn(torch.tensor([[0.2], [0.9]]))
    assert (left > 2 * right).any()


def test_a_residual_term_finds_what_the_components_leave():
    random, sites, t = (
        np.random.default_rng(0),
        np.arange(12.0).repeat(12),
        np.tile(np.arange(12.0), 12),
    )
    y = 3 * np.sin(sites / 3) + np.sin((sites - t) / 1.5) + random.normal(0, 0.05, 144)
    seen = random.random(144) < 0.8
    rows = sites[seen], t[seen], y[seen]
    plain, full = (gf.CPACE(1, residual=residual).fit(*rows) for residual in (False, True))
    misses = [m.predict(sites[::12], t[:12]).mean.ravel()[~seen] - y[~seen] for m in (plain, full)]
    assert misses[1].std() < misses[0].std() / 3
    value, mean, covariance = posterior(full, *rows, new_sites=[[2.5]])
    assert full.log_likelihood_ == pytest.approx(value)
    draws = pickle.loads(pickle.dumps(full)).sample([2.5], TIMES, 5000)[:, 0]
    np.testing.assert_allclose(draws.mean(0), mean[0], atol=0.01)
    np.testing.assert_allclose(draws.var(0), covariance.diagonal(), rtol=0.1)


def test_a_users_kernel_is_copied_and_keeps_its_units():
    given = ScaleKernel(MaternKernel(nu=0.5)).double()
    given.base_kernel.lengthscale = 2500.0
    given.base_kernel.raw_lengthscale.requires_grad_(False)
    model = gf.CPACE(kernel=[RBFKernel(), given]).fit(SMALL.sites * 1000, SMALL.t, SMALL.y)
    assert given.raw_outputscale == 0
    assert model.score_kernels_[1].base_kernel.lengthscale.item() == pytest.approx(2500)
    assert 500 < model.score_kernels_[0].base_kernel.lengthscale < 10_000


def test_units_offsets_order_and_gaps_change_nothing(model):
    order = np.random.default_rng(0).permutation(len(SMALL.y))
    sites, t = 1e3 * SMALL.sites[order] + 5e6, 86400 * SMALL.t[order] + 1e9
    y = 1e-4 * SMALL.y[order] + 3
    rows = np.vstack([sites, sites[:1] + 1]), np.append(t, t[0]), np.append(y, np.nan)
    found = gf.CPACE(2).fit(*rows).predict(1e3 * SITES + 5e6, 86400 * TIMES + 1e9)
    wanted = model.predict(SITES, TIMES)
    np.testing.assert_allclose((found.mean - 3) * 1e4, wanted.mean, atol=3e-3)
    np.testing.assert_allclose(found.std * 1e4, wanted.std, atol=3e-3)


def test_the_date_line_and_the_pole_are_not_special():
    def lonlat(sites, centre, west):
        return np.column_stack([(centre + 7.1 * sites[:, 0] - west) % 360 + west, 85 + sites[:, 1]])

    mixed = np.where(np.arange(len(SMALL.t)) % 2, 0, -180)
    found, wanted = (
        gf.CPACE(2, lonlat=True).fit(lonlat(SMALL.sites, centre, west), SMALL.t, SMALL.y)
        for centre, west in [(180, mixed), (0, -180)]
    )
    assert len(found.sites_) == 28
    np.testing.assert_allclose(
        found.predict(lonlat(SITES, 180, 0), TIMES).mean,
        wanted.predict(lonlat(SITES, 0, -180), TIMES).mean,
        atol=3e-3,
    )
    pole = found.predict([[0, 90], [123, 90]], TIMES).mean
    np.testing.assert_array_equal(pole[0], pole[1])


def test_a_residual_term_finds_neighbours_across_the_date_line(monkeypatch):
    monkeypatch.setattr(estimator, "_last_stage", lambda *_: Outcome(0.0, None))  # only the search
    lonlat = SMALL.sites + np.array([180, 0])
    model = gf.CPACE(1, lonlat=True, residual=True, inference=gf.Vecchia(20))
    fitted = model.fit(lonlat, SMALL.t, SMALL.y).model_
    metric = kernel_metric(fitted.covar_module, fitted.train_inputs[0])
    places = metric(torch.tensor([[178.5, 0, 5], [179.5, 0, 5], [-179.5, 0, 5], [-179.5, 0, 6]]))
    beside, across, later = places.diff(dim=0).norm(dim=1).tolist()
    assert across == pytest.approx(beside)
    assert min(across, later) > 0
    assert np.isfinite(model.predict([[180, 0]], TIMES).std).all()


def test_kinds_of_input_devices_and_random_state(model):
    state, wanted = torch.get_rng_state(), model.predict(SITES, TIMES).mean
    frame, y = pd.DataFrame(SMALL.sites, columns=["x", "y"]), torch.tensor(SMALL.y)
    with torch.device("meta"):
        other = clone(model).fit(frame, SMALL.t.tolist(), y)
        found, draws = other.predict(SITES, TIMES).mean, other.sample(SITES, TIMES)
    assert torch.equal(found, torch.tensor(wanted))
    assert all(isinstance(part, torch.Tensor) for part in (draws, other.scores_, other.sites_))
    assert torch.equal(state, torch.get_rng_state())
    with pytest.raises(ValueError, match="must have the columns"):
        other.predict(frame[["y", "x"]], TIMES)


def test_beyond_the_fitted_times_a_curve_is_level_and_warns(model):
    with pytest.warns(UserWarning, match="outside the fitted range"):
        found = model.predict(SITES, [model.domain_[1], 30.0]).mean
    np.testing.assert_allclose(found[:, 0], found[:, 1])


@pytest.mark.parametrize(
    ("settings", "kind", "message"),
    [
        ({"kernel": "matern"}, ValueError, "kernel must be one of .* not 'matern'"),
        ({"kernel": RBFKernel}, TypeError, "kernel must be one of"),
        ({"kernel": []}, TypeError, r"not \[\]"),
        ({"kernel": ["gibbs"]}, ValueError, "cannot be in a list"),
        ({"kernel": ["white"], "n_components": 2}, ValueError, "lists 1 kernels"),
        ({"n_components": 40}, ValueError, "more than the data support"),
        ({"inference": gf.KeOps()}, ValueError, "inference must be"),
        ({"inference": gf.Nystrom(5), "residual": True}, ValueError, "too rough"),
        ({"lonlat": "no"}, TypeError, "lonlat must be True or False"),
        ({"seed": -1}, ValueError, "seed must be"),
    ],
)
def test_bad_settings(settings, kind, message):
    with pytest.raises(kind, match=message):
        gf.CPACE(**settings).fit(*ROWS)


def test_bad_sites(model):
    with pytest.raises(ValueError, match="Latitudes must be within"):
        gf.CPACE(lonlat=True).fit(30 * SMALL.sites, SMALL.t, SMALL.y)
    with pytest.raises(ValueError, match=r"sites must have shape \(m, 2\)"):
        model.predict(np.zeros((2, 3)), TIMES)
    with pytest.raises(NotFittedError):
        gf.CPACE().predict(SITES, TIMES)


def test_score_kernels_are_bare_under_an_approximation():
    model = gf.CPACE(1, inference=gf.Nystrom(10)).fit(*ROWS)
    (wrapped,) = model.model_.covar_module.score_kernels
    assert isinstance(wrapped, gf.kernels.NystromKernel)
    assert model.score_kernels_ == [wrapped.base_kernel]
    assert model.decompose(n_components=2).eigenvalues.shape == (2,)


def test_a_float32_response_does_not_round_the_sites():
    eastings = SMALL.sites + 5e6
    model = gf.CPACE(1, "white").fit(eastings, SMALL.t, torch.tensor(SMALL.y).float())
    np.testing.assert_array_equal(model.sites_, np.unique(eastings, axis=0))
    torch.testing.assert_close(model.predict_scores(model.sites_), model.scores_)
