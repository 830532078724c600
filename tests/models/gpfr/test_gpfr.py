import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from gpytorch.kernels import MaternKernel, ScaleKernel
from scipy.linalg import block_diag
from scipy.optimize import minimize
from scipy.stats import multivariate_normal
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

import gpfda_torch as gf
from gpfda_torch.inference.likelihood import dense

BASIS = gf.basis.BSplineBasis((0, 1), 6)


def covariance(x, variance=0.5, length=0.4):
    return variance * np.exp(-np.abs(x[..., :, None] - x[..., None, :]) / length)


def draw(curves=12, points=16, seed=0):
    random, t = np.random.default_rng(seed), np.linspace(0, 1, points)
    u, z = random.normal(size=(curves, 1)), random.normal(size=(curves, points))
    x = t + random.normal(scale=0.05, size=z.shape)
    own = (np.linalg.cholesky(covariance(x)) @ random.normal(size=(*z.shape, 1)))[..., 0]
    y = 2 + t + u * np.sin(5 * t) + z * t + own + random.normal(scale=0.3, size=z.shape)
    return {"t": t, "y": y, "scalars": u, "functional": z, "gp_inputs": x}


def covariates(data, **changes):
    return {name: value for name, value in data.items() if name != "y"} | changes


def first_half(data):
    return covariates(data, given=np.where(data["t"] < 0.5, data["y"], np.nan))


def small(**settings):
    kernel = ScaleKernel(MaternKernel(0.5))
    return gf.GPFR(**{"kernel": kernel, "basis": BASIS, "penalty": 0.01} | settings)


def design(data):
    functions, z = BASIS(torch.tensor(data["t"])).numpy(), data["functional"][..., None]
    return np.concatenate([v * functions for v in (z * 0 + 1, data["scalars"][:, None], z)], -1)


def system(data, variance, length, noise, penalty=(0.01,) * 3):
    """D, y, K and the posterior precision of the coefficients, for all observations at once."""
    seen = ~np.isnan(data["y"]).ravel()
    submatrices = covariance(data["gp_inputs"], variance, length)
    k = block_diag(*submatrices)[seen][:, seen] + noise * np.eye(seen.sum())
    d, y = design(data).reshape(len(seen), -1)[seen], data["y"].ravel()[seen]
    return d, y, k, d.T @ np.linalg.solve(k, d) + np.kron(np.diag(penalty), BASIS.penalty())


def values(model):
    kernel = model.kernel_
    return kernel.outputscale.item(), kernel.base_kernel.lengthscale.item(), model.noise_variance_


@pytest.fixture(scope="module")
def fitted():
    return small().fit(**draw())


@pytest.mark.parametrize("shared", [False, True])
def test_matches_dense_universal_kriging(shared):
    data, new, penalty = draw(), draw(5, 11, seed=1), (0.1, 0.001, 1.0)
    data["y"][0], data["y"][1, 1:], data["y"][2:4, 5:9] = np.nan, np.nan, np.nan
    new["y"][0], new["y"][1:3, 4:], new["y"][3, ::2] = np.nan, np.nan, np.nan
    if shared:
        for part in (data, new):
            part["gp_inputs"][:] = part["gp_inputs"][0]
    model = small(penalty=penalty).fit(**data)
    d, y, k, precision = system(data, *values(model), penalty)
    posterior = np.linalg.inv(precision)
    c = posterior @ d.T @ np.linalg.solve(k, y)
    assert model.log_likelihood_ == pytest.approx(multivariate_normal(d @ c, k).logpdf(y))

    functions = BASIS(torch.tensor(new["t"])).numpy()
    for j, beta in enumerate(model.coefficients(new["t"]).values()):
        pick = np.kron(np.eye(3)[j], functions)
        np.testing.assert_allclose(beta.mean, pick @ c, atol=1e-8)
        np.testing.assert_allclose(beta.std**2, np.diag(pick @ posterior @ pick.T))

    found = model.predict(**covariates(new), given=new["y"], noisy=True)
    variance, length, noise = values(model)
    for row, (d, y, x) in enumerate(zip(design(new), new["y"], new["gp_inputs"], strict=True)):
        seen, k = ~np.isnan(y), covariance(x, variance, length)
        weights = k[:, seen] @ np.linalg.inv(k[seen][:, seen] + noise * np.eye(seen.sum()))
        left = d - weights @ d[seen]
        np.testing.assert_allclose(found.mean[row], left @ c + weights @ y[seen], atol=1e-8)
        wanted = np.diag(k - weights @ k[seen] + left @ posterior @ left.T) + noise
        np.testing.assert_allclose(found.std[row] ** 2, wanted)
    np.testing.assert_allclose(model.predict(**covariates(new), noisy=True).std[0], found.std[0])


def test_joint_fit_maximises_the_integrated_likelihood(fitted):
    data = draw()

    def deviance(logs):
        d, y, k, precision = system(data, *np.exp(logs))
        moment = d.T @ (weighted := np.linalg.solve(k, y))
        squares = y @ weighted - moment @ np.linalg.solve(precision, moment)
        return squares + np.linalg.slogdet(k)[1] + np.linalg.slogdet(precision)[1]

    best = minimize(deviance, np.log(values(fitted)), method="L-BFGS-B").fun
    assert deviance(np.log(values(fitted))) < best + 0.02
    assert deviance(np.log(values(small(joint=False).fit(**data)))) > best + 0.2


def test_curves_on_their_own_inputs_are_predicted_in_one_batch(fitted, monkeypatch):
    calls, latent = [], dense.latent
    monkeypatch.setattr(dense, "latent", lambda *args: calls.append(args) or latent(*args))
    fitted.predict(**first_half(draw(30)))
    assert len(calls) == 1


def test_default_fit_recovers_the_truth_and_covers_new_curves():
    model, new = gf.GPFR().fit(**draw(40, 30)), draw(400, 30, seed=1)
    t = new["t"]
    for beta, truth in zip(model.coefficients(t).values(), (2 + t, np.sin(5 * t), t), strict=True):
        assert np.all(np.abs(beta.mean - truth) < 4 * beta.std)
        assert beta.std.max() < 0.2
    assert model.kernel_.base_kernel.gamma.item() == pytest.approx(1, abs=0.3)
    for arguments in (first_half(new), covariates(new)):
        low, high = model.predict(**arguments, noisy=True).interval()
        assert 0.92 < np.mean(((low < new["y"]) & (new["y"] < high))[:, t > 0.5]) < 0.98


def test_gcv_does_not_take_smooth_deviations_for_signal():
    random, t = np.random.default_rng(0), np.linspace(0, 1, 60)
    k = np.exp(-(((t[:, None] - t) / 0.1) ** 2)) + 0.01 * np.eye(60)
    model = gf.GPFR().fit(t, random.normal(size=(10, 60)) @ np.linalg.cholesky(k).T)
    assert model.degrees_of_freedom_ < 5
    assert model.predict(t).mean.shape == (60,)
    assert list(model.coefficients(t)) == ["intercept"]


def test_bands_allow_for_the_choice_of_origin():
    """A flat intercept fixes the shape of β, but only the spread of u fixes its size."""
    random, t = np.random.default_rng(0), np.linspace(0, 1, 20)
    u, wave = random.normal(20, size=(15, 1)), np.sin(2 * np.pi * t)
    y = u * wave + random.normal(scale=0.5, size=(15, 20))
    std = gf.GPFR(joint=False).fit(t, y, u).coefficients([0.25])["scalars[0]"].std
    assert std == pytest.approx(0.5 / np.linalg.norm((u - u.mean()) * wave), rel=0.3)


def test_units_and_offsets_do_not_matter():
    def moved(data):
        scaled = {name: 1e3 * value + 1e8 for name, value in data.items()}
        return scaled | {"y": 1e-3 * data["y"] - 1e3, "scalars": 2000 - data["scalars"]}

    data, new = draw(), draw(3, seed=1)
    wanted = gf.GPFR().fit(**data).predict(**covariates(new))
    found = gf.GPFR().fit(**moved(data)).predict(**covariates(moved(new)))
    np.testing.assert_allclose((found.mean + 1e3) * 1e3, wanted.mean, atol=2e-3)
    np.testing.assert_allclose(found.std * 1e3, wanted.std, atol=2e-3)


def test_scalars_that_span_a_constant_get_no_second_intercept():
    data, t = draw(), np.linspace(0, 1, 5)
    group = (data["scalars"] > 0) * 1.0

    def betas(*columns, **settings):
        model = small(**{"penalty": None} | settings).fit(data["t"], data["y"], np.hstack(columns))
        return {name: beta.mean for name, beta in model.coefficients(t).items()}

    plain, ones, both = betas(group), betas(group, 2 + 0 * group), betas(1 - group, group)
    assert list(ones) == list(both) == ["scalars[0]", "scalars[1]"]
    np.testing.assert_allclose(2 * ones["scalars[1]"], plain["intercept"], atol=1e-3)
    np.testing.assert_allclose(both["scalars[0]"], plain["intercept"], atol=1e-3)
    np.testing.assert_allclose(both["scalars[1]"], sum(plain.values()), atol=1e-3)
    assert list(betas(group, intercept=False)) == ["scalars[0]"]


@pytest.mark.parametrize("intercept", [True, False])
def test_constant_coefficients_with_a_fourier_basis(intercept):
    data, basis = draw(20), gf.basis.FourierBasis((0, 1), 7)
    t, z = data["t"], np.random.default_rng(1).normal(5, size=(20, 16, 2))
    y = z @ [2, -1] + intercept * np.cos(2 * np.pi * t) + 0.1 * data["functional"]
    model = gf.GPFR(basis=basis, concurrent=False, intercept=intercept).fit(t, y, functional=z)
    betas = model.coefficients(t + 3)
    np.testing.assert_allclose(betas["functional[1]"].mean, -1, atol=0.02)
    assert np.ptp(betas["functional[0]"].mean) == 0
    if intercept:
        np.testing.assert_allclose(betas["intercept"].mean, np.cos(2 * np.pi * t), atol=0.2)


def test_lists_of_curves_are_the_same_as_padding():
    data, lengths = draw(), [1, 3, 6, *[16] * 9]
    t = np.sort(np.random.default_rng(0).random((12, 16)))
    kept = np.arange(16) < np.array(lengths)[:, None]
    along = {name: value for name, value in data.items() if name != "scalars"} | {"t": t}
    padded = {name: np.where(kept, value, np.nan) for name, value in along.items()}
    lists = {k: [row[:n] for row, n in zip(v, lengths, strict=True)] for k, v in along.items()}
    u = data["scalars"]
    wanted = small().fit(**padded, scalars=u).predict(**covariates(along), scalars=u).mean
    found = small().fit(**lists, scalars=u).predict(**covariates(lists), scalars=u).mean
    np.testing.assert_allclose(found, np.where(kept, wanted, np.nan))


@pytest.mark.parametrize(
    "method",
    [
        gf.SubsetOfData(16),
        gf.Vecchia(16),
        gf.SubsetOfRegressors(16),
        gf.Nystrom(16),
        gf.KeOps(backend="torch"),
    ],
    ids=repr,
)
def test_approximations_at_full_size_agree_with_exact(method):
    data, new = draw() | {"gp_inputs": None}, draw(3, seed=1) | {"gp_inputs": None}
    wanted = small().fit(**data).predict(**first_half(new))
    model = small(inference=method).fit(**data)
    found = model.predict(**first_half(new))
    assert model.inference_ == method
    np.testing.assert_allclose(found.mean, wanted.mean, atol=0.03)
    np.testing.assert_allclose(found.std, wanted.std, atol=0.03)


def test_an_approximation_serves_the_mean_too(fitted):
    model = small(inference=gf.SubsetOfData(6)).fit(**draw())
    part, whole = (m.coefficients([0.5])["functional[0]"].std for m in (model, fitted))
    assert part > 1.15 * whole


def test_estimator_habits(fitted):
    data, state = draw(), torch.random.get_rng_state()
    wanted = fitted.predict(**first_half(data)).mean
    for other in (copy.deepcopy(fitted), pickle.loads(pickle.dumps(fitted))):
        np.testing.assert_array_equal(other.predict(**first_half(data)).mean, wanted)
    with pytest.raises(NotFittedError):
        clone(fitted).coefficients([0.0])
    tensors = {name: torch.tensor(value) for name, value in data.items()}
    frame = pd.DataFrame({"dose": data["scalars"][:, 0]})
    model, arguments = clone(fitted), first_half(data)
    with torch.device("meta"):
        found = model.fit(**tensors | {"scalars": frame}).predict(**arguments).mean
        gf.GPFR(joint=False).fit(data["t"], data["y"]).coefficients([0.5])
    torch.testing.assert_close(found, torch.tensor(wanted))
    assert torch.equal(state, torch.random.get_rng_state())
    assert model.summary().loc["mean terms", "value"] == "intercept, dose, functional[0]"
    assert model.domain_ == (0, 1)
    assert not model.kernel.raw_outputscale.any()
    assert model.decompose(data["t"], 2).scores.shape == (12, 2)
    with pytest.raises(ValueError, match=r"columns \['dose'\]"):
        model.predict(**arguments | {"scalars": frame.rename(columns={"dose": "age"})})


def test_shapes_of_predictions(fitted):
    t = np.linspace(0, 1, 4)
    assert fitted.predict(t, 1.0, t, t).mean.shape == (4,)
    assert fitted.predict(t, [1.0, 2.0], t, t[None, :, None], given=t).std.shape == (2, 4)
    assert fitted.predict([], [1.0, 2.0], [], []).mean.shape == (2, 0)


DATA = draw()
U, Z = DATA["scalars"], DATA["functional"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": DATA["y"].T}, r"y has shape \(16, 12\), but t has shape \(16,\).*rows"),
        ({"y": DATA["y"] * np.nan}, "no observed value"),
        ({"y": DATA["y"] * np.inf}, "y must be finite or NaN"),
        ({"t": np.zeros(16)}, "two distinct"),
        ({"t": DATA["t"] + 1}, "beyond the basis"),
        ({"t": [*DATA["t"][1:], np.nan]}, r"t, of shape \(16,\), must be finite"),
        ({"scalars": U[:5]}, r"scalars has shape \(5, 1\) and y has shape \(12, 16\)"),
        ({"scalars": np.vstack([U[:3], U[3:] * np.nan])}, r"scalars, .* nan at \[3, 0\]"),
        ({"gp_inputs": Z[:, :9]}, r"gp_inputs has shape \(12, 9\)"),
        ({"functional": [Z[0, :3], *Z[1:]]}, r"functional\[0\] has 3 points, but t has 16"),
        (
            {"scalars": np.hstack([U, U**2, 2 * U])},
            r"scalars, of shape \(12, 3\), are collinear.*\['scalars\[0\]', 'scalars\[2\]'\]",
        ),
        ({"scalars": np.hstack([U, 0 * U])}, r"collinear.*\['scalars\[1\]'\]"),
        ({"scalars": np.full((12, 2), 0.1)}, r"collinear.*'scalars\[0\]', 'scalars\[1\]'"),
        ({"scalars": np.hstack([U, 1 - U, U * 0 + 1])}, "collinear"),
        ({"scalars": np.hstack([U, 1.8 * U + 32])}, r"collinear.*\['intercept', 'scalars\[0\]'"),
        ({"t": DATA["t"][:, None]}, r"t has shape \(16, 1\).*as a vector"),
        ({"scalars": Z}, r"scalars, of shape \(12, 16\), are collinear"),
        ({"functional": U + 0 * Z}, r"scalars, .* and functional, .* are collinear"),
        ({"functional": Z[0]}, "same values on every curve in column 0"),
    ],
)
def test_bad_data(change, message):
    with pytest.raises(ValueError, match=message):
        small().fit(**DATA | change)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"penalty": [1, 2]}, "one for each of"),
        ({"penalty": -1}, "zero or more"),
        ({"basis": "fourier"}, "FourierBasis"),
        ({"derivative": 4}, "no derivative 4"),
        ({"joint": "no"}, "joint must be True or False"),
        ({"basis": gf.basis.BSplineBasis((0, 2), 9), "penalty": 0}, "do not determine"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        small(**settings).fit(**DATA)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"gp_inputs": None}, r"gp_inputs must hold 1 covariate\(s\), as in fit, not 0"),
        ({"scalars": np.hstack([U, U])}, "scalars must hold 1"),
        ({"given": Z[:3]}, r"given has shape \(3, 16\)"),
        ({"functional": Z * np.nan}, "functional, .* must be finite"),
    ],
)
def test_bad_predictions(fitted, change, message):
    with pytest.raises(ValueError, match=message):
        fitted.predict(**covariates(DATA, **change))


def test_a_failed_refit_leaves_the_earlier_fit_whole():
    model = small().fit(**DATA)
    before = model.predict(**first_half(DATA))
    model.set_params(basis=gf.basis.BSplineBasis((0, 2), 9), penalty=0)
    with pytest.raises(ValueError, match="do not determine"):
        model.fit(**DATA | {"y": 100 * DATA["y"]})
    np.testing.assert_array_equal(model.predict(**first_half(DATA)).std, before.std)


def test_a_shared_effect_of_the_gp_input_enters_as_functional_covariates():
    random, t = np.random.default_rng(0), np.linspace(0, 1, 16)
    x = 2 * t + random.uniform(-2, 2, (30, 1))
    y = 3 * np.sin(x) + random.normal(scale=0.3, size=x.shape)
    z = gf.basis.BSplineBasis((-2, 4), 6)(torch.tensor(x))[..., 1:].numpy()
    model = small(concurrent=False).fit(t, y[:20], functional=z[:20], gp_inputs=x[:20])
    found = model.predict(t, functional=z[20:], gp_inputs=x[20:])
    assert np.std(found.mean - 3 * np.sin(x[20:])) < 0.2


def test_the_r_example(reference):
    case = reference("gpfr")
    train, new = case["train"], case["extra_curves"]
    model = gf.GPFR().fit(train["t"], train["y"], train["u"], gp_inputs=train["x"])
    assert model.log_likelihood_ > case["log_likelihood"]
    y = np.array(new["y"])
    start = np.where(np.arange(60) < new["n_observed"], y, np.nan)
    for kind, given, slack in (("type1", start, 1.0), ("type2", None, 1.02)):
        found = model.predict(new["t"], new["u"], gp_inputs=new["x"], given=given, noisy=True)
        error = np.sqrt(np.square(found.mean - y).mean(1)).mean()
        assert error < slack * new[kind]["metrics"]["all"]["rmse"]
        assert 0.92 < np.mean(np.abs(found.mean - y) < 1.96 * found.std) < 0.98
