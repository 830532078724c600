"""NUTS over a model's hyperparameters, where the posterior is known."""

import gpytorch
import numpy as np
import pytest
import torch
from scipy import stats

from gpfda_torch.inference.likelihood.priors import InverseGammaPrior, log_prior
from gpfda_torch.models.function_on_function.nuts import diagnose, sample

pytest.importorskip("pyro")


def test_inverse_gamma():
    prior = InverseGammaPrior(*torch.tensor([3.5, 0.7], dtype=torch.float64))
    values, wanted = np.array([0.1, 1.0, 9.0]), stats.invgamma(3.5, scale=0.7)
    np.testing.assert_allclose(prior.log_prob(torch.tensor(values)), wanted.logpdf(values))
    with torch.random.fork_rng():
        torch.manual_seed(0)
        assert stats.kstest(prior.sample((2000,)), wanted.cdf).pvalue > 1e-3


def test_without_data_the_draws_follow_the_priors():
    """They would not if the Jacobian of either constraint were missing."""
    inner = gpytorch.kernels.RBFKernel(
        lengthscale_prior=gpytorch.priors.UniformPrior(1.0, 3.0, validate_args=False),
        lengthscale_constraint=gpytorch.constraints.Interval(1, 3),
    )
    model = gpytorch.kernels.ScaleKernel(
        inner,
        outputscale_prior=InverseGammaPrior(torch.tensor(2.0), torch.tensor(3.0)),
        outputscale_constraint=gpytorch.constraints.Positive(torch.exp, torch.log),
    ).double()
    chains = sample(model, lambda: log_prior(model), 2, 300, 30, seed=0, progress=False)
    scale, length = chains.points.flatten(0, 1).mT
    assert stats.kstest(scale.exp(), stats.invgamma(2, scale=3).cdf).statistic < 0.12
    assert stats.kstest(length.sigmoid(), "uniform").statistic < 0.12


def test_diagnostics_name_what_is_wrong():
    noise = torch.tensor(np.random.default_rng(0).normal(size=(4, 200, 2)))
    assert diagnose(noise, 0).problem is None
    assert "R-hat" in diagnose(noise + torch.arange(4)[:, None, None], 0).problem
    assert "effective size" in diagnose(noise.cumsum(1), 0).problem
    assert diagnose(noise, 20).problem == "20 trajectories diverged"
