"""The nugget that FunctionOnFunctionGP chooses, its bands, and the kernels that a user chooses."""

import copy

import numpy as np
import pytest
import torch
from gpytorch.kernels import LinearKernel, MaternKernel, RBFKernel, RQKernel
from gpytorch.priors import GammaPrior

import gpfda_torch as gf
from gpfda_torch.models.function_on_function.calibration import band_scales
from gpfda_torch.models.function_on_function.covariance import Covariance
from gpfda_torch.models.function_on_function.model import ResponseModel
from gpfda_torch.models.function_on_function.pairs import as_pairs

DATA = gf.simulate.curve_responses(n_curves=12, n_times=10, n_new=3)
T = DATA.t
PAIRS = as_pairs(DATA.x, DATA.y, T, T, torch.device("cpu"))[0]


def test_lians_own_data_get_lians_model():
    auto, plain = (gf.FunctionOnFunctionGP(nugget=n).fit(DATA.x, DATA.y) for n in ("auto", False))
    assert auto.summary().equals(plain.summary())
    np.testing.assert_array_equal(auto.predict(DATA.x_new).std, plain.predict(DATA.x_new).std)


def test_traits_of_their_own_get_a_nugget_and_bands_that_follow_time():
    random, t = np.random.default_rng(0), np.linspace(0, 1, 16)
    x = random.normal(size=(500, 16)).cumsum(1)
    y = np.sin(x.mean(1, keepdims=True) / 2) * np.cos(3 * t) + random.normal(0, 0.05, x.shape)
    y += random.normal(size=(500, 1)) * t**2
    seen = np.where(random.random((60, 16)) < 0.02, np.nan, y[:60])
    with torch.device("meta"):
        model = gf.FunctionOnFunctionGP().fit(x[:60], seen)
    found = model.predict(x[60:], noisy=True)
    coverage = (np.abs(found.mean - y[60:]) < 1.96 * found.std).mean(0)
    assert model.summary()["value"]["nugget"] > 0
    assert coverage.min() > 0.87
    assert found.std[:, -1].mean() > 3 * found.std[:, 0].mean()
    alone = model.simultaneous_band(x[60:], t[-1:], noisy=True)[1]
    np.testing.assert_allclose(alone[:, 0], found.interval()[1][:, -1])


def test_band_scales_follow_a_change_and_not_chance():
    t, squares = torch.arange(300.0).double(), np.random.default_rng(0).chisquare(1, (20, 300))
    assert (band_scales(torch.tensor(squares), t)[1] - 1.05).abs().max() < 0.08
    times, scales = band_scales(torch.tensor(squares) * (1 + 8 * (t > 150)), t)
    np.testing.assert_allclose(
        [scales[times < 130].mean(), scales[times > 170].mean()], [1, 3], 0.1
    )


@pytest.mark.parametrize("knots", [(None, None), (2, 4)])
@pytest.mark.parametrize("curves", ["matern12", LinearKernel() + RBFKernel()], ids=["name", "own"])
def test_other_kernels_equal_dense(curves, knots):
    model = ResponseModel(PAIRS, 10.0, kernels=(curves, "matern32"))
    model.add_knots(PAIRS, *knots, "diagonal", seed=0)
    roots, (own, in_time) = torch.tensor(np.trapezoid(np.eye(10), T)).sqrt(), model.cores

    def a(u, v):
        distances = torch.cdist(u * roots, v * roots)
        if curves == "matern12":
            return (-distances / own.lengthscale).exp()
        linear, rbf = own.kernels
        gaussian = (-((distances / rbf.lengthscale) ** 2) / 2).exp()
        return linear.variance * (u * roots**2) @ v.T + gaussian

    def k(u, v):
        r = 3**0.5 * (u - v.T).abs() / in_time.lengthscale
        return (1 + r) * (-r).exp()

    full, low = [], []
    for f, p, factor in zip((a, k), (PAIRS.x, PAIRS.t[:, None]), model.factors, strict=True):
        z = getattr(factor, "inducing_points", p)
        full.append(f(p, p))
        low.append(f(p, z) @ torch.linalg.solve(f(z, z), f(z, p)))
    full, low = (model.covar_module.outputscale * torch.kron(*f) for f in (full, low))
    covariance = low + (model.likelihood.noise + (full - low).diagonal()).diag()
    y = PAIRS.observed - PAIRS.observed.mean()
    wanted = torch.distributions.MultivariateNormal(0 * y, covariance).log_prob(y)
    torch.testing.assert_close(Covariance(model, PAIRS).log_likelihood(), wanted, rtol=1e-6, atol=0)


def test_a_users_kernel_is_copied_and_keeps_its_units_and_fixed_values():
    in_time = MaternKernel(1.5).double().initialize(lengthscale=30.0).requires_grad_(False)
    curves = RQKernel()
    before = copy.deepcopy(curves.state_dict())
    fits = [
        gf.FunctionOnFunctionGP(nugget=False, kernel=curves, time_kernel=in_time).fit(
            unit * DATA.x, DATA.y, y_grid=100 * T
        )
        for unit in (1, 1e4)
    ]
    torch.testing.assert_close(curves.state_dict(), before)
    assert fits[0].model_.cores[1].lengthscale.item() == pytest.approx(30)
    small, large = (fit.summary()["value"]["kernel.lengthscale"] for fit in fits)
    assert large == pytest.approx(1e4 * small, rel=0.02)


def test_the_sampler_needs_a_prior_on_each_value():
    pytest.importorskip("pyro")
    kernel = RQKernel(lengthscale_prior=GammaPrior(2.0, 1.0))
    with pytest.raises(ValueError, match="prior on each value of kernel, but raw_alpha has none"):
        gf.FunctionOnFunctionGP("mcmc", kernel=kernel).fit(DATA.x, DATA.y)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"nugget": "FALSE"}, "nugget must be True or False"),
        ({"kernel": "matern"}, "kernel must be one of .* not 'matern'"),
        ({"kernel": gf.kernels.FunctionalKernel(RBFKernel(), T)}, "Pass its base_kernel"),
        ({"time_kernel": RBFKernel(active_dims=[1])}, "no active_dims"),
    ],
)
def test_bad_choices(settings, message):
    with pytest.raises((TypeError, ValueError), match=message):
        gf.FunctionOnFunctionGP(**settings).fit(DATA.x, DATA.y)
