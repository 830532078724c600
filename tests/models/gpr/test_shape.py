"""The shape that replicates share, in GPR, NSGPR and MGPR."""

import pickle

import numpy as np
import pytest
import torch
from scipy.stats import multivariate_normal
from sklearn.base import clone

import gpfda_torch as gf

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")

T = np.linspace(0, 1, 16)
SHAPE = 20 + 8 * np.sin(9 * T)


def own_parts(count, seed=0):
    random = np.random.default_rng(seed)
    prior = np.exp(-8 * (T[:, None] - T) ** 2)
    return random.multivariate_normal(0 * T, prior, count, method="eigh")


def measured(f, seed=1):
    return f + 0.1 * np.random.default_rng(seed).normal(size=f.shape)


def rmse(errors):
    return np.sqrt(np.mean(errors**2))


@pytest.fixture(scope="module")
def cut_short():
    whole = measured(SHAPE + own_parts(8))
    y = whole.copy()
    y[:3, 8:], y[3] = np.nan, np.nan
    return whole, y, gf.GPR().fit(T, y)


@pytest.fixture(scope="module")
def outputs():
    f = own_parts(60)
    ys = measured(SHAPE + f), 1e3 * measured(SHAPE[::-1] - f, 2)
    return ys, gf.MGPR().fit([T, T], [y[:12] for y in ys])


def test_predictions_equal_the_dense_hierarchical_model(cut_short):
    _, y, model = cut_short
    shape, new = model.model_.mean_module, np.array([0.4, 0.71, 1.3])
    rows, columns = np.nonzero(~np.isnan(y))
    curve, t = np.r_[rows, np.arange(8).repeat(3)], np.r_[T[columns], np.tile(new, 8)]
    z = np.sqrt(5) * np.abs(t[:, None] - t) / shape.lengths.item()
    shared = shape.amplitude.item() ** 2 * (1 + z + z**2 / 3) * np.exp(-z)
    with torch.no_grad():
        own = model.kernel_(torch.tensor(t)).to_dense().numpy() * (curve[:, None] == curve)
    n, level = len(rows), shape.constant.item()
    k, noise = shared + own, model.noise_variance_ * np.eye(n)
    gain, found = np.linalg.solve(k[:n, :n] + noise, k[:n, n:]), model.predict(new)
    np.testing.assert_allclose(
        found.mean.ravel(), level + (y[rows, columns] - level) @ gain, atol=1e-3
    )
    variance = np.diag(k[n:, n:] - k[n:, :n] @ gain)
    np.testing.assert_allclose(found.std.ravel() ** 2, variance, rtol=1e-2)
    given_shape = multivariate_normal(shape(torch.tensor(t[:n])).numpy(), own[:n, :n] + noise)
    assert model.log_likelihood_ == pytest.approx(given_shape.logpdf(y[rows, columns]))
    draws = model.sample(new, 4000)
    np.testing.assert_allclose(draws.std(0), found.std, rtol=0.06)
    assert np.abs((draws.mean(0) - found.mean) / found.std).max() < 0.08


def test_the_default_uses_the_shape_and_an_explicit_constant_does_not(cut_short):
    whole, y, model = cut_short
    constant, varying = gf.GPR(mean="constant").fit(T, y), gf.NSGPR(penalty=1).fit(T, y)
    errors = [rmse((own.predict(T).mean - whole)[:4, 8:]) for own in (model, varying, constant)]
    assert max(errors[:2]) < 1.5 < 3 < errors[2]
    assert np.ptp(constant.predict(T).mean[3]) == 0
    assert set(model.summary().index) == {*constant.summary().index, "shared shape"}
    assert model.model_.mean_module.constant.item() == pytest.approx(np.nanmean(y))
    assert model.get_params() == constant.get_params()
    for other in (clone(model), pickle.loads(pickle.dumps(clone(model)))):
        assert other.fit(T, y).log_likelihood_ == model.log_likelihood_


def test_nothing_changes_without_a_shape_or_without_gaps():
    flat = measured(own_parts(12))
    flat[0, :4] = np.nan
    for y in (flat, measured(SHAPE + own_parts(5))):
        default, constant = gf.GPR().fit(T, y), gf.GPR(mean="constant").fit(T, y)
        np.testing.assert_array_equal(default.predict(T).std, constant.predict(T).std)


def test_curves_that_have_no_input_in_common_share_a_shape():
    random = np.random.default_rng(0)
    x = random.uniform(size=(40, 3))
    y = measured(8 * np.sin(9 * x) + random.normal(size=(40, 1)))
    shape = gf.GPR().fit(x, y).model_.mean_module(torch.tensor(T))
    assert np.std(shape.numpy() - SHAPE) < 0.3


def test_one_output_predicts_another_with_honest_bands(outputs):
    (first, second), model = outputs
    given = [T, None], [first[12:], None]
    found = model.predict([None, T], given, noisy=True)[1]
    errors = found.mean - second[12:]
    assert rmse(errors) < 0.2 * rmse(second[12:] - second[:12].mean(0))
    assert 0.8 < rmse(errors / found.std) < 1.2
    draws = model.sample([None, T], 300, given, noisy=True)[1]
    assert np.mean(draws.std(0) / found.std) == pytest.approx(1, abs=0.03)


def test_outputs_keep_their_attributes_and_survive_saving(outputs, tmp_path):
    ys, model = outputs
    assert model.mean == "constant"
    assert repr(model) == "MGPR()"
    assert {"mean.means.1.constant", "shared shape[1]"} <= set(model.summary().index)
    rows = torch.tensor([[t, j] for j in (0, 1) for t in T])
    mean, data = model.model_.mean_module(rows).numpy(), np.hstack(ys)[:12]
    np.testing.assert_array_equal(model.model_.train_targets, data)
    density = multivariate_normal(
        cov=model.covariance([T, T], noisy=True) / np.outer(*[1e3 ** rows[:, 1].numpy()] * 2)
    )
    expected = density.logpdf((data - mean) / 1e3 ** rows[:, 1].numpy()).sum() - 12 * 16 * np.log(
        1e3
    )
    assert model.log_likelihood_ == pytest.approx(expected)
    model.save(tmp_path / "model.gpfda")
    loaded = gf.load(tmp_path / "model.gpfda").predict([T, T])[1]
    np.testing.assert_array_equal(loaded.std, model.predict([T, T])[1].std)
