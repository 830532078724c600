import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from gpytorch.means import LinearMean
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

import gpfda_torch as gf

BETWEEN = np.array([[1, -0.8, 0.6], [-0.8, 1, -0.5], [0.6, -0.5, 1]])
NOISE = np.array([0.05, 0.2, 0.1])
T = np.linspace(0, 6, 24)
NEW = [np.array([0.3, 2.2, 7.0]), np.array([1.1]), np.array([4.0, 4.1])]


def simulate(count=30, between=BETWEEN, noise=NOISE, seed=0):
    random = np.random.default_rng(seed)
    covariance = np.kron(between, np.exp(-((T[:, None] - T) ** 2)))
    root = np.linalg.cholesky(covariance + np.diag(np.repeat(noise**2, len(T))))
    return np.split(random.normal(size=(count, len(root))) @ root.T, len(between), axis=1)


def by_hand(model, xs, others):
    """The documented covariance, from the fitted values."""
    kernel = model.kernel_
    s, p, rho = (
        value.detach().numpy()
        for value in (kernel.shared_scale, kernel.private_scale, kernel.shared_correlation)
    )
    shared, private = (
        value.detach().numpy()[:, 0]
        for value in (kernel.shared_lengthscale, kernel.private_lengthscale)
    )

    def submatrix(i, j):
        def gibbs(a, b):
            steps = np.subtract.outer(xs[i], others[j])
            return np.sqrt(2 * a * b / (a**2 + b**2)) * np.exp(-(steps**2) / (a**2 + b**2))

        own = (i == j) * p[i] ** 2 * gibbs(private[i], private[i])
        return s[i] * s[j] * rho[i, j] * gibbs(shared[i], shared[j]) + own

    return np.block([[submatrix(i, j) for j in range(len(xs))] for i in range(len(xs))])


def noisy_by_hand(model, xs):
    noise = np.repeat(model.noise_variance_, [len(x) for x in xs])
    return by_hand(model, xs, xs) + np.diag(noise)


def joined(predictions):
    return np.hstack([p.mean for p in predictions]), np.hstack([p.std for p in predictions])


@pytest.fixture(scope="module")
def fitted():
    return gf.MGPR("zero").fit([T] * 3, simulate())


def test_finds_the_signs_and_each_noise(fitted):
    assert fitted.converged_
    assert_allclose(fitted.correlation([[3.0]] * 3), BETWEEN, atol=0.12)
    assert_allclose(np.sqrt(fitted.noise_variance_), NOISE, rtol=0.15)


def test_three_outputs_can_all_oppose_each_other():
    between = 1.45 * np.eye(3) - 0.45
    model = gf.MGPR().fit([T] * 3, simulate(between=between))
    assert_allclose(model.correlation([[3.0]] * 3), between, atol=0.15)


def test_likelihood_and_covariances_are_the_dense_ones(fitted):
    covariance = noisy_by_hand(fitted, [T] * 3)
    wanted = multivariate_normal(cov=covariance).logpdf(np.hstack(simulate())).sum()
    assert fitted.log_likelihood_ == pytest.approx(wanted, abs=1e-6)
    assert_allclose(fitted.covariance([T] * 3, noisy=True), covariance, atol=1e-12)
    cross = fitted.covariance([NEW[0], None, []], [None, None, NEW[2]])
    assert_allclose(cross, by_hand(fitted, NEW, NEW)[:3, 4:], atol=1e-12)


@pytest.mark.parametrize("unseen", [(None, None), ([], []), ([1.0], [np.nan])])
def test_new_curve_is_the_gaussian_conditional(fitted, unseen):
    xs, ys = [[0.5, 2.5], unseen[0], [3.9]], [[1.0, -0.4], unseen[1], [0.7]]
    seen = [np.array(xs[0]), np.array([]), np.array(xs[2])]
    cross = by_hand(fitted, seen, NEW)
    gain = np.linalg.solve(noisy_by_hand(fitted, seen), cross)
    for noisy, prior in ((False, by_hand(fitted, NEW, NEW)), (True, noisy_by_hand(fitted, NEW))):
        mean, std = joined(fitted.predict(NEW, (xs, ys), noisy))
        assert_allclose(mean, np.array([1.0, -0.4, 0.7]) @ gain, atol=1e-10)
        assert_allclose(std**2, np.diag(prior - cross.T @ gain), atol=1e-10)


def test_many_new_curves_are_predicted_as_each_alone(fitted):
    first = np.array([[1.0, np.nan], [np.nan, np.nan], [0.2, 0.3], [0.5, 0.1]])
    xs = [[0.5, 2.5], [[1.0], [], [2.0, 3.0], [2.0, 3.0]], None]
    ys = [first, [[0.1], [], [0.4, 0.2], [0.0, 0.3]], None]
    mean, std = joined(fitted.predict(NEW, (xs, ys)))
    for c in range(4):
        alone = [xs[0], xs[1][c], None], [first[c], ys[1][c], None]
        assert_allclose((mean[c], std[c]), joined(fitted.predict(NEW, alone)), atol=1e-10)
    assert_allclose(std[1] ** 2, np.diag(by_hand(fitted, NEW, NEW)))


def test_sparse_curves_as_lists_or_with_gaps():
    random = np.random.default_rng(0)
    ys = [np.where(random.random(y.shape) < 0.25, y, np.nan) for y in simulate(60)]
    xs = [[T[~np.isnan(row)] for row in y] for y in ys]
    ragged = gf.MGPR().fit(xs, [[row[~np.isnan(row)] for row in y] for y in ys])
    assert_allclose(joined(ragged.predict(NEW)), joined(ragged.predict(NEW, ([T] * 3, ys))))
    assert_allclose(ragged.correlation([[3.0]] * 3), BETWEEN, atol=0.15)


@pytest.mark.parametrize("inference", ["exact", gf.Nystrom(30), gf.SubsetOfData(50)], ids=repr)
def test_units_do_not_matter(inference):
    scales, offsets = np.array([1e-7, 1.0, 1e6]), np.array([1e-5, -3.0, 1e9])
    ys = simulate(10)
    plain = gf.MGPR("linear", inference).fit([T] * 3, ys)
    moved = [y * a + b for y, a, b in zip(ys, scales, offsets, strict=True)]
    other = gf.MGPR("linear", inference).fit([1e6 + 3600 * T] * 3, moved)
    found = other.predict([1e6 + 3600 * x for x in NEW])
    for own, wanted, a, b in zip(found, plain.predict(NEW), scales, offsets, strict=True):
        assert_allclose((own.mean - b) / a, wanted.mean, atol=0.01)
        assert_allclose(own.std / a, wanted.std, rtol=0.02)
    if not isinstance(inference, gf.SubsetOfData):
        shift = 10 * len(T) * np.log(scales).sum()
        assert other.log_likelihood_ + shift == pytest.approx(plain.log_likelihood_, abs=0.05)


def test_each_output_has_its_own_mean_and_fixed_noise():
    ys = simulate()
    ys = [ys[0] + 5 * np.sin(T), 1e4 * (ys[1] + 3 * T), ys[2] + 7]
    with torch.random.fork_rng():
        line = LinearMean(1)
    before = line.weights.clone()
    noise = [0.0025, 4e6, 0.01]
    model = gf.MGPR(["average", line, "constant"], noise_variance=noise).fit([T] * 3, ys)
    prior = model.predict([T] * 3, given=([None] * 3, [None] * 3))
    assert_allclose(prior[0].mean, ys[0].mean(0))
    assert_allclose(prior[1].mean, 3e4 * T, atol=4e3)
    assert_allclose(prior[2].mean, ys[2].mean())
    assert_allclose(model.noise_variance_, noise)
    assert torch.equal(line.weights, before)


@pytest.mark.parametrize(
    "inference",
    [
        gf.SubsetOfData(100),
        gf.SubsetOfData(90, selection="nearest"),
        gf.SubsetOfRegressors(50),
        gf.Nystrom(50, learn_inducing_points=True),
        gf.Vecchia(15),
        gf.KeOps(backend="torch"),
    ],
    ids=repr,
)
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_every_method_fills_a_gap_from_the_other_outputs(inference):
    t = np.linspace(0, 12, 45)
    signal, gap = np.sin(1.3 * t) + 0.5 * np.cos(2.1 * t), (t > 5) & (t < 8)
    ys = signal + np.random.default_rng(0).normal(0, 0.05, (4, len(t)))
    xs, ys = [t, t, t, t[~gap]], [ys[0], 1e-4 * ys[1], 7 * ys[2], -1e4 * ys[3][~gap]]
    model = gf.MGPR("zero", inference).fit(xs, ys)
    assert model.inference_ == inference
    assert_allclose(model.predict([None, None, None, t[gap]])[3].mean / -1e4, signal[gap], atol=0.2)


def test_nonstationary_model_finds_where_the_curves_are_rough():
    t, random = np.linspace(0, 1, 30), np.random.default_rng(0)
    steps, fading = (t[:, None] - t) ** 2, 2 * np.exp(-8 * t)
    one = np.exp(-8 * steps) + np.outer(fading, fading) * np.exp(-300 * steps)
    covariance = np.kron([[1, -0.8], [-0.8, 1]], one) + 0.01 * np.eye(60)
    ys = np.split(random.multivariate_normal(np.zeros(60), covariance, 40), 2, axis=1)
    ys[1] = 1e3 * ys[1]
    model = gf.MGPR("zero", nonstationary=True).fit([t, t], ys)
    assert model.log_likelihood_ > gf.MGPR("zero").fit([t, t], ys).log_likelihood_ + 100
    assert_allclose(np.diag(model.covariance([None, t])), 1e6 * np.diag(one), rtol=0.4)
    dense = multivariate_normal(cov=model.covariance([t, t], noisy=True), allow_singular=True)
    assert model.log_likelihood_ == pytest.approx(dense.logpdf(np.hstack(ys)).sum(), abs=1e-3)


def test_lag_on_a_surface():
    random = np.random.default_rng(0)
    xs = [random.uniform(0, 4, (50, 2)) for _ in range(2)]
    shifted = [xs[0], xs[1] - [0.4, 0.0]]
    ys = [np.sin(2 * x[:, 0]) * np.cos(x[:, 1]) + random.normal(0, 0.02, 50) for x in shifted]
    model = gf.MGPR("zero", lags=True).fit(xs, ys)
    assert_allclose(model.kernel_.lag.detach(), [[0.4, 0.0]], atol=0.05)


def test_draws_are_joint(fitted):
    nothing = [None] * 3, [None] * 3
    draws = np.hstack(fitted.sample(NEW, 40_000, nothing, noisy=True))
    assert_allclose(np.cov(draws.T), noisy_by_hand(fitted, NEW), atol=0.04)
    assert [draw.shape for draw in fitted.sample(NEW, 2)] == [(2, 30, 3), (2, 30, 1), (2, 30, 2)]


def test_decomposition_has_a_grid_for_each_output(fitted):
    grids = [np.linspace(0, 6, n) for n in (30, 20, 25)]
    weights = np.concatenate([np.trapezoid(np.eye(len(grid)), grid) for grid in grids])
    weighted = by_hand(fitted, grids, grids) * np.sqrt(np.outer(weights, weights))
    parts = fitted.decompose(grids, 4)
    assert_allclose(parts.eigenvalues, np.linalg.eigvalsh(weighted)[::-1][:4], rtol=1e-6)
    means = joined(fitted.predict(grids))[0]
    assert_allclose(parts.scores, (means * weights) @ parts.eigenfunctions.T, atol=1e-8)
    assert_allclose(fitted.decompose().grid[:, 0], np.tile(T, 3))


def test_model_is_a_working_gpytorch_model():
    ys = [y[0] * a for y, a in zip(simulate(), (1, 10, 3), strict=True)]
    model = gf.MGPR().fit([T] * 3, ys)
    rows = torch.tensor([[t, j] for j, x in enumerate(NEW) for t in x])
    with torch.no_grad():
        own = model.model_.likelihood(model.model_(rows), rows)
    assert_allclose((own.mean, own.stddev), joined(model.predict(NEW, noisy=True)), atol=1e-6)


def test_standard_errors_are_in_each_outputs_units():
    ys = simulate(10)
    table = gf.MGPR().fit([T, T], [1e-3 * ys[0], 1e3 * ys[1]]).standard_errors()
    noise = table.loc[["noise variance[0]", "noise variance[1]"]]
    assert_allclose(noise["value"], [1e-6, 1e6] * NOISE[:2] ** 2, rtol=0.4)
    # From about 120 spare degrees of freedom each.
    assert_allclose(noise["std_error"] / noise["value"], np.sqrt(2 / 120), rtol=0.3)


def test_estimator_habits(fitted):
    assert repr(clone(fitted)) == "MGPR(mean='zero')"
    rho = fitted.summary()["value"]["shared correlation[0, 2]"]
    assert rho == fitted.kernel_.shared_correlation[0, 2].item()
    for other in (pickle.loads(pickle.dumps(fitted)), copy.deepcopy(fitted)):
        assert_allclose(joined(other.predict(NEW)), joined(fitted.predict(NEW)))
    with pytest.raises(NotFittedError):
        clone(fitted).predict(NEW)


def test_tensors_stay_on_their_device_and_random_state_is_untouched():
    ys, state = [torch.tensor(y[:3]).float() for y in simulate()[:2]], torch.get_rng_state()
    xs = [pd.Series(T), T.tolist()]
    with torch.device("meta"):
        model = gf.MGPR().fit(xs, ys)
        found = model.predict(NEW[:2], given=(xs, ys))[1].mean
    assert (found.dtype, found.device.type, found.shape) == (torch.float32, "cpu", (3, 1))
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(
    ("settings", "xs", "ys", "message"),
    [
        ({}, T, [T], "xs must be a list"),
        ({}, [T, T], [T], "ys must have an entry for each of 2 outputs, but has 1"),
        ({}, [T, T], [T, T[:5]], r"ys\[1\].*\(24,\).*\(5,\)"),
        ({}, [T, T], [T, T * np.nan], r"ys\[1\] has no observed"),
        ({}, [T, T * np.nan], [T, T], r"xs\[1\].*finite"),
        ({}, [T, T], [T, np.stack([T, T])], r"ys\[0\] has 1, ys\[1\] has 2"),
        ({}, [T, np.stack([T, T], 1)], [T, T], r"xs\[1\] has 2 columns"),
        ({"mean": ["zero"]}, [T, T], [T, T], "mean must have an entry for each of 2"),
        ({"noise_variance": -1}, [T], [T], "noise_variance.*-1"),
        ({"nonstationary": True, "n_basis": 2}, [T], [T], "n_basis.*2"),
    ],
)
def test_bad_input_is_named(settings, xs, ys, message):
    with pytest.raises((TypeError, ValueError), match=message):
        gf.MGPR(**settings).fit(xs, ys)


def test_bad_requests_are_named(fitted):
    with pytest.raises(ValueError, match="xs_new must have an entry for each of 3"):
        fitted.predict(NEW[:2])
    with pytest.raises(TypeError, match="given must be a pair"):
        fitted.predict(NEW, NEW)
    with pytest.raises(ValueError, match=r"ys_obs\[0\].*3 points, but y is empty"):
        fitted.predict(NEW, (NEW, [[], [1.0], [1.0, 2.0]]))


def test_matches_gpfda_on_its_example(reference):
    case = reference("mgpr")
    model = gf.MGPR("linear").fit(case["x_train"], case["y_train"])
    assert model.log_likelihood_ > case["log_likelihood"]
    for task in case["predictions"]:
        if task["target_kind"] == "latent":
            mean, std = joined(model.predict(task["x_test"], (task["x_obs"], task["y_obs"])))
            errors = mean - np.hstack(task["target"])
            assert np.sqrt(np.mean(errors**2)) < 1.005 * task["rmse"]
            assert 0.92 < np.mean(np.abs(errors) < 1.96 * std) < 0.98
