"""Joint draws against the dense posterior. Orthogonal white noise leaves no Monte Carlo error."""

import pytest
import torch
from gpytorch import kernels as gk
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, MultitaskGaussianLikelihood
from gpytorch.means import ConstantMean, MultitaskMean, ZeroMean
from linear_operator.utils.warnings import NumericalWarning
from torch.testing import assert_close

from gpfda_torch.inference.methods.vecchia import draws, module
from gpfda_torch.inference.methods.vecchia.module import VecchiaGP
from tests.inference.methods.vecchia.test_vecchia import KERNELS, build, labelled, matern, uniform

pytestmark = pytest.mark.filterwarnings("error::linear_operator.utils.warnings.NumericalWarning")


@pytest.fixture
def covariance_of_draws(monkeypatch):
    def orthogonal(shape, like, seed):
        assert shape[0] * shape[1] <= shape[2]
        return torch.eye(shape[0] * shape[1], shape[2]).to(like).view(shape) * shape[2] ** 0.5

    def covariance(model, x, noisy=False):
        count = 2 * (model.y.numel() + model.predict(x)[0].numel()) + 64
        errors = (model.sample(x, count, noisy) - model.predict(x)[0]).flatten(1)
        return errors.T @ errors / count

    monkeypatch.setattr(module, "standard_normal", orthogonal)
    return covariance


@torch.no_grad()
def posterior(kernel, x, noise, x_new, seen=slice(None)):
    covariance = (kernel(x).to_dense() + noise)[seen][:, seen]
    cross = kernel(x, x_new).to_dense()[seen]
    return kernel(x_new).to_dense() - cross.T @ torch.linalg.solve(covariance, cross)


def assert_near(found, expected):
    assert_close(found, expected, atol=2e-5, rtol=0)  # the jitter


@pytest.mark.parametrize("name", ["gibbs", "outputs", "cpace"])
def test_exact_when_m_covers_all_points(name, covariance_of_draws):
    x = labelled(30, 0)
    x_new = torch.cat([labelled(11, 2), x[:2], torch.zeros_like(x[:1])])
    model = build(x, KERNELS[name](), 30)
    expected = posterior(model.covar_module, x, 0.05 * torch.eye(30), x_new)
    assert_near(covariance_of_draws(model, x_new), expected)
    assert_near(covariance_of_draws(model, x_new, noisy=True), expected + 0.05 * torch.eye(14))


def test_fixed_noise_is_in_the_data_but_not_in_the_draws(covariance_of_draws):
    x, y, x_new, fixed = uniform(20, 2), uniform(20), uniform(6, 2, seed=1), uniform(20, seed=2)
    x_new[0], y[3] = 0, torch.nan  # where this kernel has no variance
    kernel = (gk.LinearKernel() * matern(0.3, 0.3)).double()
    model = VecchiaGP(x, y, ZeroMean(), kernel, FixedNoiseGaussianLikelihood(fixed), 20)
    prior = (x_all := torch.cat([x, x_new])) @ x_all.T * kernel.kernels[0].variance.item()
    prior = prior * kernel.kernels[1](x_all).to_dense().detach()
    seen = (~y.isnan()).nonzero()[:, 0]
    covariance, cross = (prior[:20, :20] + fixed.diag())[seen][:, seen], prior[seen, 20:]
    expected = prior[20:, 20:] - cross.T @ torch.linalg.solve(covariance, cross)
    assert_near(covariance_of_draws(model, x_new, noisy=True), expected)


def test_several_outputs_with_gaps_and_correlated_noise(covariance_of_draws):
    x, y, x_new = uniform(15, 2), uniform(15, 2, seed=1), uniform(5, 2, seed=2)
    y[::4, 0] = y[1] = torch.nan
    kernel = gk.MultitaskKernel(matern(0.3, 0.3), 2)
    likelihood = MultitaskGaussianLikelihood(2, rank=1)
    model = VecchiaGP(x, y, MultitaskMean(ConstantMean(), 2), kernel.double(), likelihood, 15)
    model.double()
    each = (likelihood.task_noise_covar + likelihood.noise * torch.eye(2)).detach()
    noise = torch.block_diag(*[each] * 15)
    expected = posterior(kernel, x, noise, x_new, ~y.isnan().flatten()) + noise[:10, :10]
    assert_close(covariance_of_draws(model, x_new, noisy=True), expected, atol=1e-4, rtol=0)
    assert model.sample(x_new, 200).shape == (200, 5, 2)


def test_many_blocks_come_near_the_dense_posterior(covariance_of_draws, monkeypatch):
    x, x_new, widths = uniform(500, 2), uniform(300, 2, seed=3), []
    x = x[(x - 0.5).norm(dim=1) > 0.2]
    model = build(x, matern(0.2, 0.2), 30)
    matrix = draws.matrix
    monkeypatch.setattr(draws, "matrix", lambda k, x: widths.append(x.size(1)) or matrix(k, x))
    found = covariance_of_draws(model, x_new)
    expected = posterior(model.covar_module, x, 0.05 * torch.eye(len(x)), x_new)
    deviation = expected.diagonal().sqrt()
    errors = (found - expected) / deviation.outer(deviation)
    assert errors.abs().max() < 0.15
    assert errors.diagonal().abs().mean() < 0.02
    assert len(widths) > 10
    assert max(widths) == 140


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_seeds_shapes_and_the_global_state(dtype):
    model, x_new = build(uniform(200, 2), matern(0.2, 0.2), 9).to(dtype), uniform(40, 2, seed=1)
    state = torch.get_rng_state()
    first = model.sample(x_new, 3, seed=0)
    assert (first.shape, first.dtype) == ((3, 40), dtype)
    assert torch.equal(first, model.sample(x_new, 3, seed=0))
    assert not torch.equal(first, model.sample(x_new, 3, seed=1))
    assert torch.equal(state, torch.get_rng_state())
    assert model.sample(x_new[:0], 2).shape == (2, 0)
    with pytest.raises(ValueError, match="n_samples must be an integer of at least 1"):
        model.sample(x_new, 0)


def test_draws_with_the_wrong_spread_warn():
    model = build(uniform(600, 2), gk.RBFKernel().initialize(lengthscale=0.2), 4)
    model.likelihood.noise = 2e-4
    with pytest.warns(NumericalWarning, match="variance of the draws.*raise m") as caught:
        model.sample(uniform(300, 2, seed=1), seed=0)
    assert caught[0].filename == __file__
