"""The exact objective, starting values and the fitting loop."""

import math
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from gpytorch import kernels as gk
from gpytorch import means, priors
from gpytorch.constraints import Interval
from gpytorch.mlls import AddedLossTerm
from sklearn.exceptions import ConvergenceWarning

import gpfda_torch as gf
from gpfda_torch.inference.likelihood.method import GPModel, Objective, Replicates
from gpfda_torch.inference.methods.exact import Exact
from gpfda_torch.inference.optim.coordinates import Coordinates
from gpfda_torch.inference.optim.minimise import minimise
from gpfda_torch.inference.pilot import _leave_plateau
from gpfda_torch.inference.starting import Start


def series(n=60):
    random = np.random.default_rng(0)
    x = np.sort(random.uniform(0, 5000, n))
    return x, 300 * (np.sin(x / 200) + 0.1 * random.standard_normal(n))


def rbf(**settings):
    return gk.ScaleKernel(gk.RBFKernel(**settings))


@pytest.mark.parametrize("sizes", [[30], [600], [3, 7, 8, 20]])
def test_exact_value_and_gradients_equal_autograd(sizes):
    generator = torch.Generator().manual_seed(0)

    def draw(*shape):
        return torch.rand(*shape, generator=generator, dtype=torch.float64)

    groups = [Replicates(draw(n, 2), draw(3, n), draw(n)) for n in sizes]
    model = GPModel(means.ConstantMean(), rbf(ard_num_dims=2)).double()
    found, wanted = Exact()._objective(model, groups, 0).log_likelihood(), 0
    for data in groups:
        noise = torch.diag(model.likelihood.noise + data.known_noise)
        covariance = model.covar_module(data.x).to_dense() + noise
        normal = torch.distributions.MultivariateNormal(model.mean_module(data.x), covariance)
        wanted += normal.log_prob(data.y).sum()
    torch.testing.assert_close(found, wanted)
    parameters = list(model.parameters())
    torch.testing.assert_close(*(torch.autograd.grad(v, parameters) for v in (found, wanted)))


def test_start_follows_each_parts_inputs_and_keeps_the_users_values():
    x = torch.tensor(np.random.default_rng(0).standard_normal((400, 2)) * [1e-3, 1e4])
    narrow, wide, own = (gk.RBFKernel(active_dims=[k]) for k in (0, 1, 1))
    own.lengthscale = 7.0
    kernel = (gk.ScaleKernel(narrow) * gk.ScaleKernel(wide) + gk.ScaleKernel(own)).double()
    Start(x, x[:, 0]).kernel(kernel, 50.0)
    assert narrow.lengthscale.item() == pytest.approx(0.5e-3, rel=0.2)
    assert wide.lengthscale.item() == pytest.approx(0.5e4, rel=0.2)
    assert own.lengthscale.item() == pytest.approx(7.0)
    assert kernel(x, diag=True).mean().item() == pytest.approx(50)


def varying_length():
    return gf.fields.SplineField(gf.basis.BSplineBasis((0, 5000), 4), 1, positive=True)


@pytest.mark.parametrize(
    "make",
    [
        lambda: gk.ScaleKernel(gk.PeriodicKernel()),
        lambda: gk.ScaleKernel(gk.CosineKernel()),
        lambda: gk.SpectralMixtureKernel(3),
        lambda: rbf() + gk.LinearKernel(),
        lambda: gk.ScaleKernel(gk.RBFKernel() * gk.PeriodicKernel()),
        lambda: gk.ScaleKernel(gf.kernels.GibbsKernel(varying_length())),
        lambda: rbf(lengthscale_constraint=Interval(100, 900)),
        lambda: rbf(lengthscale_prior=priors.UniformPrior(100, 900)),
    ],
)
def test_any_kernel_finds_the_signal_in_awkward_units(make):
    x, y = series()
    prediction = gf.GPR(make()).fit(x, y).predict(x)
    assert np.std(prediction.mean - 300 * np.sin(x / 200)) < 20


def test_convolution_kernel_starts_from_the_data():
    x, y = series()
    inputs, signs = np.column_stack([x, np.arange(60) % 2]), (-1) ** np.arange(60)
    model = gf.GPR(gf.kernels.ConvolutionKernel(2), "zero").fit(inputs, signs * y)
    assert model.kernel_.shared_scale.prod() < 0
    # One function seen with two signs is a special case of this kernel.
    assert model.log_likelihood_ > gf.GPR(rbf(), "zero").fit(x, y).log_likelihood_ - 0.01


def test_users_mean_is_fitted_with_the_kernel():
    x, y = series()
    model = gf.GPR(mean=means.LinearMean(1)).fit(x, y + 4 * x + 1e5)
    assert model.model_.mean_module.weights.item() == pytest.approx(4, abs=0.2)
    assert model.log_likelihood_ >= gf.GPR(mean="linear").fit(x, y).log_likelihood_ - 1e-4


def test_priors_are_in_the_users_units():
    model = gf.GPR(rbf(lengthscale_prior=priors.NormalPrior(150.0, 0.1))).fit(*series())
    assert model.kernel_.base_kernel.lengthscale.item() == pytest.approx(150, abs=0.1)


def test_added_loss_terms_count():
    class Pull(AddedLossTerm):
        def __init__(self, value):
            self.value = value

        def loss(self):
            return -100 * (self.value - 150).square()

    class Pulled(gk.RBFKernel):
        def __init__(self):
            super().__init__()
            self.register_added_loss_term("pull")

        def forward(self, *inputs, **params):
            self.update_added_loss_term("pull", Pull(self.lengthscale))
            return super().forward(*inputs, **params)

    model = gf.GPR(gk.ScaleKernel(Pulled())).fit(*series())
    assert model.kernel_.base_kernel.lengthscale.item() == pytest.approx(150, abs=0.1)


def test_lbfgs_steps_back_from_a_failed_factorisation():
    module, failures = torch.nn.ParameterList([torch.zeros(1, dtype=torch.float64)]), []

    def loss():
        if module[0] > 0.4:
            failures.append(module[0].item())
            torch.linalg.cholesky(-torch.eye(1))
        return 10 * (module[0] - 0.3).square().sum()

    assert minimise(loss, Coordinates(module)).problem is None
    assert failures
    assert module[0].item() == pytest.approx(0.3)


@dataclass(frozen=True)
class ByCurve(Exact):
    """A mini-batch is one curve, and every seventh cannot be factorised."""

    steps: int = 200

    def _objective(self, model, groups, seed):
        (data,) = groups
        # Far from the optimum at which the pilot left it.
        model.likelihood.noise = 20 * model.likelihood.noise.detach()

        def estimate(step):
            one = Replicates(data.x, data.y[None, step % len(data.y)])
            value = len(data.y) * Exact()._objective(model, [one], seed).log_likelihood()
            return value * (1 if step % 7 else math.nan)

        return Objective(
            Exact()._objective(model, groups, seed).log_likelihood, estimate, self.steps
        )


def test_mini_batches_reach_the_optimum_or_warn():
    x, y = series()
    y = y + 30 * np.random.default_rng(1).standard_normal((4, 60))
    model = gf.GPR(inference=ByCurve()).fit(x, y)
    assert model.converged_
    assert model.log_likelihood_ > gf.GPR().fit(x, y).log_likelihood_ - 0.2
    with pytest.warns(ConvergenceWarning, match="gradient was still"):
        assert not gf.GPR(inference=ByCurve(20)).fit(x, y).converged_


def test_restarts_find_a_fast_wave_that_the_first_start_takes_for_noise():
    random = np.random.default_rng(0)
    x = random.random(250)
    y = np.sin(250 * x) + 3 * x + 0.3 * random.standard_normal(250)
    assert gf.GPR(rbf()).fit(x, y).noise_variance_ < 0.15


def test_a_steep_start_does_not_leap_onto_a_plateau():
    kernel = gk.RBFKernel().double()
    kernel.lengthscale = 1.0

    def loss():  # a well at a logarithm of one, beyond which it is flat and lower than the start
        logarithm = kernel.lengthscale.log().sum()
        return 50 * (-5 * logarithm).exp() - (-((logarithm - 1) ** 2)).exp()

    assert minimise(loss, Coordinates(kernel)).loss < -0.7


def test_a_length_scale_without_gradient_is_brought_back():
    kernel = gk.RBFKernel(ard_num_dims=2).double()
    kernel.lengthscale = torch.tensor([1.0, 1e-3])
    coordinates = Coordinates(kernel)

    def loss():
        return -(-kernel.lengthscale.log().square()).exp().sum()

    assert minimise(loss, coordinates).loss == pytest.approx(-1)
    _leave_plateau(loss, coordinates, torch.full((2, 2), 0.8).double(), torch.arange(2))
    assert loss().item() == pytest.approx(-2, abs=1e-4)
