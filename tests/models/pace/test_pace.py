import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, NotFittedError

import gpfda_torch as gf
from gpfda_torch.models.pace import reduced_rank

DATA = gf.simulate.sparse_curves(150, seed=3)
ROWS = DATA.curve, DATA.t, DATA.y
GRID = np.linspace(0, 10, 41)


@pytest.fixture(scope="module")
def fitted():
    return gf.PACE().fit(*ROWS)


def dense(model, t, y):
    """One curve's scores, their covariance and its log density, by the textbook formulas."""
    phi, prior = model.eigenfunctions_(t), np.diag(model.eigenvalues_)
    covariance = phi.T @ prior @ phi + model.noise_variance_ * np.eye(len(t))
    gain, mean = prior @ phi @ np.linalg.inv(covariance), model.mean_function_(t)
    density = multivariate_normal(mean, covariance).logpdf(y)
    return gain @ (y - mean), prior - gain @ phi.T @ prior, density


def sines(n_curves, n_points, eigenvalues, noise, mean=np.zeros_like):
    """Rows at random times in [0, 1], with the eigenfunctions √2 sin(kπt)."""
    random = np.random.default_rng(0)
    curve, t = np.repeat(np.arange(n_curves), n_points), random.random(n_curves * n_points)
    scores = random.normal(size=(n_curves, len(eigenvalues))) * np.sqrt(eigenvalues)
    phi = np.sqrt(2) * np.sin(np.pi * t[:, None] * np.arange(1, len(eigenvalues) + 1))
    return curve, t, random.normal(mean(t) + (scores[curve] * phi).sum(1), noise)


def test_scores_and_likelihood_equal_dense(fitted):
    own = (DATA.curve == i for i in range(150))
    found = [dense(fitted, DATA.t[rows], DATA.y[rows]) for rows in own]
    scores, covariances, densities = zip(*found, strict=True)
    assert_allclose(fitted.scores_, scores, atol=1e-9)
    assert_allclose(fitted.score_covariances_, covariances, atol=1e-9)
    assert fitted.log_likelihood_ == pytest.approx(sum(densities), rel=1e-10)


def test_the_gpytorch_model_is_the_same_fit(fitted):
    x = torch.tensor(np.column_stack([np.full(len(GRID), 7.0), GRID]))
    with torch.no_grad():
        assert_allclose(fitted.model_(x).mean, fitted.predict([7], GRID).mean[0], atol=1e-7)
    refitted = copy.deepcopy(fitted).fit(DATA.curve, DATA.t, 10 * DATA.y)
    assert refitted.model_.likelihood.noise.item() == pytest.approx(100 * fitted.noise_variance_)


@pytest.mark.parametrize("seed", range(3))
def test_error_is_near_the_oracles_and_bands_are_honest(seed):
    data = gf.simulate.sparse_curves(500, seed)
    model = gf.PACE().fit(data.curve, data.t, data.y)
    latent, noisy = (model.predict(range(500), GRID, noisy) for noisy in (False, True))
    truth = data.truth(GRID)
    assert model.n_components_ == 2
    assert_allclose(model.eigenvalues_, data.scores.var(0), rtol=0.15)
    assert model.noise_variance_ == pytest.approx(0.25, rel=0.08)
    assert 10 * gf.metrics.rmse(truth, latent.mean) ** 2 < 0.63
    assert 0.93 < gf.metrics.coverage(truth, latent.mean, latent.std) < 0.97
    assert_allclose(noisy.std**2, latent.std**2 + model.noise_variance_)


def test_bands_widen_for_the_error_of_the_fit_most_when_curves_are_few():
    def widening(n_curves):
        data = gf.simulate.sparse_curves(n_curves)
        model = gf.PACE(2).fit(data.curve, data.t, data.y)
        phi = model.eigenfunctions_(GRID[2:-2])
        plain = np.einsum("km,nkl,lm->nm", phi, model.score_covariances_, phi)
        return model.predict(model.curves_, GRID[2:-2]).std ** 2 / plain

    few, many = widening(30), widening(600)
    assert min(few.min(), many.min()) >= 1
    assert many.mean() < 1.05 < 1.1 < few.mean()


def test_beats_fdapace(reference):
    case = reference("pace")
    curve, grid = np.repeat(np.arange(500), [len(t) for t in case["t"]]), case["grid"]
    model = gf.PACE().fit(curve, np.concatenate(case["t"]), np.concatenate(case["y"]))
    true = case["true"]
    truth = true["mean"] + np.array(true["scores"]) @ true["eigenfunctions"]
    error = model.predict(range(500), grid).mean - truth
    assert np.trapezoid(error**2, grid).mean() < 0.97 * case["ise"]


@pytest.mark.parametrize(("rule", "count"), [(None, 4), ("cv", 4), (0.9, 3), (0.4, 1), (6, 6)])
def test_number_of_components(rule, count):
    model = gf.PACE(rule).fit(*sines(150, 12, [4, 2, 1, 0.2], 0.2))
    assert model.n_components_ == count
    assert (np.diff(model.eigenvalues_) <= 1e-12).all()
    t = np.linspace(*model.domain_, 4001)
    phi = model.eigenfunctions_(t)
    assert_allclose(np.trapezoid(phi[:, None] * phi, t), np.eye(count), atol=1e-4)


def test_refinement_raises_the_likelihood(fitted):
    smoothed = gf.PACE(2, refine=False).fit(*ROWS)
    assert fitted.log_likelihood_ > smoothed.log_likelihood_
    assert_allclose(smoothed.eigenvalues_, fitted.eigenvalues_, rtol=0.3)
    assert smoothed.noise_variance_ == pytest.approx(0.25, rel=0.2)


def test_the_basis_grows_for_a_detailed_mean():
    def mean(t):
        return np.sin(16 * np.pi * t)

    model, t = gf.PACE().fit(*sines(200, 6, [1], 0.2, mean)), np.linspace(0.02, 0.98, 200)
    assert gf.metrics.rmse(mean(t), model.mean_function_(t)) < 0.15


@pytest.mark.parametrize("power", [1, 2.5])
def test_eigenvalues_are_integrals_on_any_grid(power):
    t, scores = np.linspace(0, 1, 25) ** power, np.random.default_rng(0).normal(size=40)
    y = np.outer((scores - scores.mean()) / scores.std(), np.sqrt(8) * np.sin(np.pi * t))
    model = gf.PACE(0.99).fit(np.repeat(range(40), 25), np.tile(t, 40), y.ravel())
    assert_allclose(model.eigenvalues_, [4], rtol=0.01)
    assert_allclose(model.eigenfunctions_(t)[0], np.sqrt(2) * np.sin(np.pi * t), atol=0.02)


def test_a_new_curve_off_the_grid():
    model = gf.PACE(2).fit(DATA.curve, DATA.t.round(), DATA.y)
    given = ["new", "empty"], [2.5, 3.0], [4.0, np.nan]
    wanted, covariance, _ = dense(model, [2.5], np.array([4.0]))
    scores, covariances = model.conditional_scores(*given)
    assert_allclose(scores, [[0, 0], wanted])
    assert_allclose(covariances, [np.diag(model.eigenvalues_), covariance], atol=1e-12)
    found = model.predict(["new"], GRID, given=given).mean[0]
    assert_allclose(found, model.mean_function_(GRID) + wanted @ model.eigenfunctions_(GRID))


def test_short_curves_padding_repeats_and_order():
    place = pd.Series(DATA.curve).groupby(DATA.curve).cumcount().to_numpy()
    kept = place < np.array([1, 3, 6])[DATA.curve % 3]
    t = np.where(place == 1, np.roll(DATA.t, 1), DATA.t)  # two readings at one time
    long = gf.PACE(2).fit(DATA.curve[kept], t[kept], DATA.y[kept])
    padded = [DATA.curve, np.where(kept, t, np.nan), np.where(kept, DATA.y, np.nan)]
    order = np.random.default_rng(0).permutation(len(t))
    assert_allclose(gf.PACE(2).fit(*(a[order] for a in padded)).scores_, long.scores_, atol=1e-4)
    for i in range(3):
        rows = kept & (DATA.curve == i)
        assert_allclose(long.scores_[i], dense(long, t[rows], DATA.y[rows])[0])


@pytest.mark.parametrize(
    "label",
    [str, float, lambda i: (i % 2, f"p{i}"), lambda i: i if i % 2 else str(i), pd.Timestamp],
)
def test_labels_of_any_kind(fitted, label):
    model = gf.PACE(2).fit([label(i) for i in DATA.curve.tolist()], DATA.t, DATA.y)
    found = model.predict([label(11), label(2), label(11)], GRID).mean
    assert_allclose(found, fitted.predict([11, 2, 11], GRID).mean, atol=1e-4)


def test_dates_and_pandas(fitted):
    def dates(t):
        return pd.Timestamp("2020-01-01", tz="UTC") + pd.to_timedelta(t, unit="D")

    frame = pd.DataFrame({"id": pd.Categorical(DATA.curve), "day": dates(DATA.t), "y": DATA.y})
    model = gf.PACE().fit(frame["id"], frame["day"], frame["y"])
    assert_allclose(model.predict(4, dates(GRID)).mean, fitted.predict([4], GRID).mean, atol=1e-4)


@pytest.mark.parametrize(("per_t", "per_y"), [(1e6, 1e-9), (1e-3, 1e9)])
def test_units_and_offsets_do_not_matter(fitted, per_t, per_y):
    model = gf.PACE().fit(DATA.curve, per_t * (DATA.t + 1e5), per_y * (DATA.y + 1e5))
    found, wanted = model.predict([0, 1], per_t * (GRID + 1e5)), fitted.predict([0, 1], GRID)
    assert_allclose(found.mean / per_y - 1e5, wanted.mean, atol=1e-4)
    assert_allclose(found.std / per_y, wanted.std, rtol=1e-3)
    assert_allclose(model.eigenvalues_ / per_t / per_y**2, fitted.eigenvalues_, rtol=1e-4)


def test_tensors_devices_copies_and_random_state(fitted):
    rows, state = [torch.tensor(part) for part in ROWS], torch.random.get_rng_state()
    with torch.device("meta"):
        model = clone(fitted).fit(*rows)
        found = model.predict(rows[0][:1], GRID)
        assert model.model_.likelihood.noise.item() == pytest.approx(fitted.noise_variance_)
    assert torch.equal(state, torch.random.get_rng_state())
    torch.testing.assert_close(found.std, torch.tensor(fitted.predict([0], GRID).std))
    assert torch.equal(pickle.loads(pickle.dumps(model)).predict([0], GRID).mean, found.mean)
    assert model.summary().loc["components", "value"] == 2
    assert fitted.predict([], GRID).mean.shape == (0, 41)
    assert fitted.predict([0], []).std.shape == (1, 0)


def test_eigenfunctions_stay_orthonormal_under_training(fitted):
    module = copy.deepcopy(fitted.model_.covar_module.eigenfunctions)
    t = torch.linspace(*fitted.domain_, 4001, dtype=torch.float64)
    module(t[:900]).sum().backward()
    before = module(t).detach()
    torch.optim.SGD(module.parameters(), lr=0.05).step()
    phi = module(t).detach().T
    assert (phi - before.T).abs().max() > 0.1
    assert_allclose(torch.trapezoid(phi[:, None] * phi, t), np.eye(2), atol=1e-4)


def test_times_outside_the_range_keep_the_end_values(fitted):
    with pytest.warns(UserWarning, match=r"t holds 14.0, outside the fitted range") as caught:
        found = fitted.predict([0], [14.0])
    assert caught[0].filename == __file__
    assert_allclose(found.mean, fitted.predict([0], [fitted.domain_[1]]).mean)


@pytest.mark.parametrize("rule", [None, "cv", 0.9])
@pytest.mark.parametrize("y", [[5.0] * 6, [1, 2, 2, 4, 0, 0.5]])
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_the_least_data_give_finite_results(rule, y):
    found = gf.PACE(rule).fit([0, 0, 1, 1, 2, 2], [0, 1] * 3, y).predict([0, 1, 2], [0, 1])
    assert np.isfinite(found.std).all()
    assert_allclose(found.mean.mean(0), np.reshape(y, (3, 2)).mean(0), atol=0.01)


def test_a_fit_that_stops_early_warns(monkeypatch):
    monkeypatch.setattr(reduced_rank, "_MOST_STEPS", 2)
    with pytest.warns(ConvergenceWarning, match="2 components still changed"):
        assert not gf.PACE(2).fit(*ROWS).converged_


@pytest.mark.parametrize(
    ("settings", "rows", "message"),
    [
        ({"n_components": 3}, ([0, 0, 1, 1, 2], [0, 1, 2, 3, 4], [1, 2, 3, 4, 0]), "at most 2"),
        ({"n_components": 0}, ROWS, "at least 1, not 0"),
        ({"n_components": 1.5}, ROWS, "not 1.5"),
        ({"n_components": "aic"}, ROWS, "not 'aic'"),
        ({"n_basis": 3}, ROWS, "n_basis must be an integer of at least 4"),
        ({"seed": -1}, ROWS, "seed must be"),
        ({}, ([0, 1], [0, 1], [1.0]), "curve has 2 rows"),
        ({}, ([[0], [1]], [0, 1], [1, 2]), "vector of labels"),
        ({}, ([0, None], [0, 1], [1, 2]), "curve is missing or not finite in row 1"),
        ({}, ([0, 1], [0, np.nan], [1, 2]), "t is not finite in row 1"),
        ({}, ([0, 1], [0, 1], [np.inf, 2]), "y is infinite in row 0"),
        ({}, ([0, 1], [0, 1], [np.nan] * 2), "no observed value"),
        ({}, ([], [], []), "no observed value"),
        ({}, ([0, 0], [0, 1], [1, 2]), "two observed curves"),
        ({}, ([0, 0, 1], [3, 3, 3], [1, 2, 3]), "two distinct times"),
        ({}, ([0, 1, 2], [0, 1, 2], [1, 2, 3]), "has one observation"),
    ],
)
def test_bad_fits_are_named(settings, rows, message):
    with pytest.raises(ValueError, match=message):
        gf.PACE(**settings).fit(*rows)


def test_bad_requests_are_named(fitted):
    with pytest.raises(ValueError, match="holds 150, which is not a label"):
        fitted.predict([0, 150], GRID)
    with pytest.raises(ValueError, match="given must be"):
        fitted.predict([0], GRID, given=(GRID, GRID))
    with pytest.raises(ValueError, match="t must be finite"):
        fitted.eigenfunctions_([np.nan])
    with pytest.raises(NotFittedError):
        gf.PACE().predict([0], GRID)
