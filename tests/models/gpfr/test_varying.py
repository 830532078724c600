import copy

import numpy as np
import pytest
import torch
from gpytorch.kernels import MaternKernel, ScaleKernel
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal

import gpfda_torch as gf
from gpfda_torch.models.gpfr import forecasts, shrinkage

T = np.linspace(0, 1, 14)
BASIS, PENALTY = gf.basis.BSplineBasis((0, 1), 5), 0.01
FAN = 0.2 + 2 * T**2


def stationary(curves, seed=0):
    random, k = np.random.default_rng(seed), np.exp(-np.abs(T[:, None] - T) / 0.3)
    return random.normal(size=(curves, 14)) @ np.linalg.cholesky(k + 0.05 * np.eye(14)).T


def fanning(curves, seed=0):
    """The spread grows tenfold, and the end of a curve mirrors its start."""
    mode = np.random.default_rng(seed + 100).normal(size=(curves, 1)) * np.cos(np.pi * T)
    return FAN * (mode + 0.3 * stationary(curves, seed))


def dense(model, t, **changes):
    """The covariance of measurements, from the formula and the fitted parts."""
    kernel, x = model.kernel_, torch.tensor(t)[:, None]
    with torch.no_grad():
        scale = (kernel.outputscale.sqrt() * kernel.profile(x)).numpy()
        noise = model.noise_variance_ * model.model_.noise_profile(x).numpy() ** 2
    length, knots = kernel.base_kernel.lengthscale.item(), kernel.knots.numpy()[:, 0]
    features = np.exp(-np.abs(t[:, None] - knots) / length) @ kernel.projection.numpy()
    departure = changes.get("departure", kernel.departure.numpy())
    k = np.exp(-np.abs(t[:, None] - t) / length) + features @ departure @ features.T
    return scale[:, None] * k * scale + np.diag(noise), scale[:, None] * features


@pytest.fixture(scope="module")
def gappy():
    """A fit to curves of three patterns of gaps, and the projections that it made."""
    y, found, project = fanning(24), [], shrinkage.project
    y[:5, 3:6], y[5, ::2], y[6] = np.nan, np.nan, np.nan
    model = gf.GPFR(ScaleKernel(MaternKernel(0.5)), basis=BASIS, penalty=PENALTY, varying=True)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(shrinkage, "project", lambda *a: found.append(project(*a)) or found[0])
        model.fit(T, y)
    return model, np.delete(y, 6, axis=0), found[0]


def least_squares(model, y):
    """Weights on the observations that give the coefficients, and the inverse of the precision."""
    seen, (k, _) = ~np.isnan(y), dense(model, T, departure=0 * model.kernel_.departure.numpy())
    design = np.concatenate([BASIS(torch.tensor(T)).numpy()[own] for own in seen])
    weighted = np.linalg.solve(block_diag(*(k[own][:, own] for own in seen)), design).T
    inverse = np.linalg.inv(weighted @ design + PENALTY * BASIS.penalty().numpy())
    return inverse @ weighted, inverse


def test_predictions_match_dense_kriging_with_the_sandwich(gappy):
    model, y, _ = gappy
    seen, (k, _), d = ~np.isnan(y), dense(model, T), BASIS(torch.tensor(T)).numpy()
    weights, inverse = least_squares(model, y)
    c, whole = weights @ y[seen], block_diag(*(k[own][:, own] for own in seen))
    error = weights @ whole @ weights.T + PENALTY * inverse @ BASIS.penalty().numpy() @ inverse
    beta = model.coefficients(T)["intercept"]
    np.testing.assert_allclose(beta.mean, d @ c, atol=1e-8)
    np.testing.assert_allclose(beta.std**2, np.diag(d @ error @ d.T), rtol=1e-6)
    density = multivariate_normal(cov=whole).logpdf((y - d @ c)[seen])
    assert model.log_likelihood_ == pytest.approx(density)

    new, given, inflated = fanning(1, seed=1)[0], (T > 0.1) & (T < 0.5), copy.copy(model)
    inflated.forecast_inflation_ = 1.5
    found = inflated.predict(T, given=np.where(given, new, np.nan), noisy=True)
    gain = np.linalg.solve(k[given][:, given], k[given]).T
    left = d - gain @ d[given]
    variance = np.diag(k - gain @ k[given] + left @ error @ left.T) * np.where(T > 0.5, 1.5, 1)
    np.testing.assert_allclose(found.mean[~given], (left @ c + gain @ new[given])[~given], 1e-6)
    np.testing.assert_allclose(found.std[~given] ** 2, variance[~given], rtol=1e-6)
    np.testing.assert_array_equal(inflated.predict(T).std, model.predict(T).std)


def test_a_fold_matches_a_dense_fit_without_its_curves(gappy, monkeypatch):
    model, y, projections = gappy
    held = np.random.default_rng(model.seed).permutation(23) % 5 == 1
    seen, d = ~np.isnan(y), BASIS(torch.tensor(T)).numpy()
    fold, start = projections.without(1), model.kernel_.departure
    residuals = y - d @ least_squares(model, y[~held])[0] @ y[~held][seen[~held]]
    (k, features), (plain, _) = dense(model, T), dense(model, T, departure=0 * start.numpy())

    def density(covariance, row):
        own = seen[row]
        return multivariate_normal(cov=covariance[own][:, own]).logpdf(residuals[row, own])

    gains = [density(k, row) - density(plain, row) for row in np.flatnonzero(held)]
    np.testing.assert_allclose(np.sort(fold.gains(start)), np.sort(gains), atol=1e-6)

    w, error, moments = np.eye(len(start)) + start.numpy(), least_squares(model, y)[1], 0
    for own, r in zip(seen[~held], residuals[~held], strict=True):
        gain = np.linalg.solve(k[own][:, own], features[own] @ w).T
        squares = np.outer(r[own], r[own]) + d[own] @ error @ d[own].T
        moments += (w - gain @ features[own] @ w + gain @ squares @ gain.T) / (~held).sum()
    odds = 3 * np.arange(1, len(w) + 1) / len(w)
    share = odds / (1 + odds)
    wanted = np.diag(share) + np.sqrt(np.outer(1 - share, 1 - share)) * moments - np.eye(len(w))
    monkeypatch.setattr(shrinkage, "_STEPS", 1)
    np.testing.assert_allclose(fold.kept.advanced(start, 0.75), wanted, atol=1e-6)


def test_beyond_the_data_the_variance_stays_as_at_the_ends(gappy):
    model, t = gappy[0], np.array([-2, -0.1, 0, 0.4, 1, 1.1, 3])
    std = model.predict(t, noisy=True).std
    np.testing.assert_allclose(std, std[[2, 2, 2, 3, 4, 4, 4]])
    k = model.kernel_(torch.tensor(t)).to_dense().detach()
    assert torch.linalg.eigvalsh(k).min() > 0
    torch.testing.assert_close(k.diagonal(), model.kernel_(torch.tensor(t), diag=True).detach())


def test_by_default_errors_and_forecasts_follow_the_data():
    group, y, new = np.arange(60) % 2, 1e3 * fanning(60), 1e3 * fanning(500, seed=1)
    y += 2e3 * group[:, None] * np.sin(6 * T)
    model, plain = (gf.GPFR(varying=own).fit(T, y, group) for own in ("auto", False))
    assert model.varying_
    assert not plain.varying_
    spread = new.std(0)
    low, high = model.predict(T, 0, noisy=True).interval()
    assert np.mean((low < new) & (new < high), axis=0).min() > 0.85
    np.testing.assert_allclose(model.predict(T, 0, noisy=True).std, spread, rtol=0.3)
    errors = model.coefficients(T)["scalars[0]"].std
    assert errors[-1] > 3 * errors[0]

    given, late = np.where(T < 0.4, new, np.nan), T > 0.4
    ours, theirs = (m.predict(T, 0, given=given, noisy=True) for m in (model, plain))
    assert (ours.mean - new)[:, late].std() < 0.6 * (theirs.mean - new)[:, late].std()
    assert 0.9 < np.mean((np.abs(ours.mean - new) < 1.96 * ours.std)[:, late]) < 0.99

    # What a program could read of the stationary fit is still there.
    assert 0.5 < model.kernel_.base_kernel.gamma < 2
    assert set(model.summary().index) >= set(plain.summary().index)
    table = model.standard_errors()
    assert list(table.index) == list(plain.standard_errors().index)
    assert table.loc["kernel.outputscale", "std_error"] > 0
    assert model.model_.train_targets.shape == plain.model_.train_targets.shape
    assert model.decompose(T, 1).scores.shape == (60, 1)


def test_stationary_data_and_explicit_kernels_stay_stationary():
    y = stationary(30)
    model, plain = (gf.GPFR(varying=own).fit(T, y) for own in ("auto", False))
    assert not model.varying_
    np.testing.assert_array_equal(model.predict(T).std, plain.predict(T).std)
    assert not gf.GPFR(ScaleKernel(MaternKernel(0.5)), joint=False).fit(T, fanning(30)).varying_


def test_forecast_bands_widen_where_curves_end_with_a_jump():
    def records(curves, seed):
        random, y = np.random.default_rng(seed), stationary(curves, seed)
        last = random.integers(5, 14, curves)
        y[np.arange(curves), last] += random.normal(size=curves)
        return np.where(np.arange(14) <= last[:, None], y, np.nan), np.arange(14) == last[:, None]

    model = gf.GPFR(basis=BASIS, joint=False).fit(T, records(100, 0)[0])
    new, ends = records(600, 1)
    found = model.predict(T, given=np.where(ends, np.nan, new), noisy=True)
    scores = np.abs(found.mean - new)[ends] / found.std[ends]
    assert np.mean(scores < 1.96) > 0.9 > np.mean(scores * model.forecast_inflation_**0.5 < 1.96)


def test_chance_does_not_widen_bands():
    assert forecasts.inflation(torch.tensor([0.1, 3.0, 0.5, 1.2])) == 1
    assert forecasts.inflation(torch.tensor([1.9, 2.1, 2.0])) == pytest.approx(2)
    assert forecasts.inflation(torch.tensor([9.0])) == 1


def test_the_mixture_matches_its_formula():
    random = np.random.default_rng(0)
    x = 2 * T + random.uniform(-2, 2, (14, 1))
    x[1] = x[0]
    y = 3 * np.sin(2 * x) + random.normal(scale=0.3, size=x.shape)
    model = gf.GPFR(ScaleKernel(MaternKernel(0.5)), basis=BASIS, joint=False)
    model.fit(T, y[:12], gp_inputs=x[:12])
    plain, mixed = (model.predict(T, gp_inputs=x[12:], mixture=own) for own in (False, True))
    variance, length = (
        model.kernel_.outputscale.item(),
        model.kernel_.base_kernel.lengthscale.item(),
    )
    means, explained = [], []
    for own, residuals in zip(x[:12], y[:12] - plain.mean[0], strict=True):
        k, cross = (variance * np.exp(-np.abs(a[..., None] - own) / length) for a in (own, x[12:]))
        gain = cross @ np.linalg.inv(k + model.noise_variance_ * np.eye(14))
        means.append(gain @ residuals)
        explained.append((gain * cross).sum(-1))
    np.testing.assert_allclose(mixed.mean, plain.mean + np.mean(means, 0), atol=1e-6)
    wanted = plain.std**2 - np.mean(explained, 0) + np.var(means, 0)
    np.testing.assert_allclose(mixed.std**2, wanted, atol=1e-6)
    assert np.std(mixed.mean - y[12:]) < 0.9 * np.std(plain.mean - y[12:])
    with pytest.raises(ValueError, match="nothing is given"):
        model.predict(T, gp_inputs=x[12:], given=y[12:], mixture=True)


@pytest.mark.parametrize(
    ("settings", "curves", "message"),
    [
        ({"varying": "yes"}, 6, 'varying must be "auto", True or False'),
        ({"varying": True}, 4, "at least 5 observed curves, not 4"),
        ({"varying": True, "inference": gf.SubsetOfData(8)}, 6, 'needs inference="exact"'),
    ],
)
def test_what_cannot_vary_is_refused(settings, curves, message):
    with pytest.raises(ValueError, match=message):
        gf.GPFR(**settings).fit(T, stationary(curves))
