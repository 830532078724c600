import numpy as np
import pytest
import torch
from gpytorch.kernels import MaternKernel, ScaleKernel
from gpytorch.means import ConstantMean
from torch.testing import assert_close

from gpfda_torch.inference.likelihood.model import GPModel, Replicates
from gpfda_torch.inference.methods.vecchia.sites import SiteLikelihood, SiteVecchia
from gpfda_torch.kernels import CPACEKernel, WhiteKernel


class Waves(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.frequencies = torch.nn.Parameter(torch.tensor([0.3, 2.0, 4.0]))

    def forward(self, t):
        return (t[..., None] * self.frequencies).cos()


def problem(n_sites, white=False):
    """Sites have from one reading, which is fewer than the three components, to five."""
    random = np.random.default_rng(0)
    sites = random.uniform(0, 3, (n_sites, 2)).repeat(1 + np.arange(n_sites) % 5, axis=0)
    x = torch.tensor(random.permutation(np.column_stack([sites, random.random(len(sites))])))
    kernels = [ScaleKernel(WhiteKernel() if white else MaternKernel(nu)) for nu in (0.5, 1.5, 0.5)]
    model = GPModel(ConstantMean(), CPACEKernel(Waves(), kernels)).double()
    model.likelihood.noise = 0.1
    y = torch.linalg.cholesky(noisy(model, x)).detach() @ torch.tensor(random.normal(size=len(x)))
    return model, Replicates(x, y[None])


def covariance(model, a, b):
    kernel = model.covar_module
    left, right = kernel.eigenfunctions(a[:, -1]), kernel.eigenfunctions(b[:, -1])
    return sum(
        left[:, k, None] * part(a[:, :-1], b[:, :-1]).to_dense() * right[:, k]
        for k, part in enumerate(kernel.score_kernels)
    )


def noisy(model, x):
    return covariance(model, x, x) + model.likelihood.noise * torch.eye(len(x))


def dense_log_likelihood(model, data):
    law = torch.distributions.MultivariateNormal(model.mean_module(data.x), noisy(model, data.x))
    return law.log_prob(data.y[0])


@pytest.mark.parametrize(("white", "m"), [(False, 25), (True, 1)])
def test_likelihood_and_gradients_are_exact_with_all_the_neighbours_that_matter(white, m):
    model, data = problem(25, white)
    found, wanted = SiteLikelihood(model, data, m)(), dense_log_likelihood(model, data)
    assert_close(found, wanted)
    gradients = [torch.autograd.grad(value, list(model.parameters())) for value in (found, wanted)]
    assert_close(*gradients, rtol=1e-4, atol=1e-4)


def test_more_neighbours_come_closer_and_a_pass_of_batches_is_the_whole():
    model, data = problem(480)
    exact = dense_log_likelihood(model, data).item()
    few, many = (SiteLikelihood(model, data, m) for m in (3, 30))
    assert 1e-6 < abs(many().item() - exact) < min(abs(few().item() - exact), 0.01 * data.size)
    objective = many.in_batches(torch.arange(40), steps=40, seed=0)
    estimates = torch.stack([objective.estimate(step).detach() for step in range(40)])
    assert estimates.std() > 0
    assert_close(estimates.mean(), many(torch.arange(40)).detach())


@pytest.mark.parametrize(
    ("white", "n_sites", "m", "tolerance"),
    [(False, 25, 25, 1e-6), (True, 25, 1, 1e-6), (False, 90, 30, 0.1)],
)
@torch.no_grad()
def test_predictions_at_seen_and_new_sites(white, n_sites, m, tolerance):
    model, data = problem(n_sites, white)
    x = torch.cat([data.x[:4], data.x[:4] + torch.tensor([0, 0, 0.2]), data.x[:4] + 0.1])
    gain = torch.linalg.solve(noisy(model, data.x), covariance(model, data.x, x))
    mean, spread = data.y @ gain, covariance(model, x, x) - covariance(model, x, data.x) @ gain
    method = SiteVecchia(m)
    assert_close(
        tuple(method._latent(model, data, x, 0)), (mean, spread.diagonal()), atol=tolerance, rtol=0
    )
    assert_close(method._joint(model, data, x, 0), (mean, spread), atol=tolerance, rtol=0)
