"""The average information, and the exact fit that Newton's method makes of it."""

import numpy as np
import pytest
import torch
from gpytorch import kernels as gk
from gpytorch import means, priors
from gpytorch.constraints import Interval
from torch.testing import assert_close

import gpfda_torch as gf
from gpfda_torch.inference import training
from gpfda_torch.inference.likelihood.model import GPModel, Replicates
from gpfda_torch.inference.methods.exact import Exact
from gpfda_torch.inference.optim.coordinates import Coordinates
from gpfda_torch.inference.optim.minimise import minimise
from gpfda_torch.inference.optim.newton import minimise_by_newton


def surface(n=400):
    random = np.random.default_rng(0)
    x = random.random((n, 2))
    return 50 * x, np.sin(6 * x[:, 0]) * np.cos(4 * x[:, 1]) + 0.1 * random.standard_normal(n)


@pytest.mark.parametrize("base", [gk.MaternKernel, gk.RQKernel])
def test_information_equals_its_formula(base):
    x, y = map(torch.tensor, surface())
    groups = [Replicates(x / 9, torch.stack([y, y.flip(0)])), Replicates(x[:40] / 9, y[None, :40])]
    model = GPModel(means.ConstantMean(), gk.ScaleKernel(base(ard_num_dims=2))).double()
    objective, coordinates = Exact()._objective(model, groups, 0), Coordinates(model)
    centre = coordinates.point()
    objective.log_likelihood()
    found = objective.information(coordinates)
    assert_close(coordinates.point(), centre)

    @torch.no_grad()
    def moments(data, point):
        coordinates.move_to(point)
        covariance = model.covar_module(data.x).to_dense() + model.noise(data).diag()
        return torch.cat([covariance, model.mean_module(data.x)[None].clone()])

    wanted, steps = 0, 1e-5 * torch.eye(len(centre), dtype=torch.float64)
    for data in groups:
        differences = [
            moments(data, centre + step) - moments(data, centre - step) for step in steps
        ]
        of_covariance, of_mean = (torch.stack(differences) / 2e-5).split(data.size, dim=1)
        covariance, mean = moments(data, centre).split(data.size)
        inverse = covariance.inverse()
        for residuals in data.y - mean:
            moved = of_covariance @ inverse @ residuals
            wanted += moved @ inverse @ moved.mT / 2 + of_mean[:, 0] @ inverse @ of_mean[:, 0].mT
    scale = wanted.diagonal().sqrt().outer(wanted.diagonal().sqrt())
    assert_close(found / scale, wanted / scale, atol=5e-3, rtol=0)


def rbf(**settings):
    return gk.ScaleKernel(gk.RBFKernel(**settings))


@pytest.mark.parametrize(
    "make",
    [
        lambda: gf.GPR(),
        lambda: gf.GPR(rbf() + gk.LinearKernel(), means.LinearMean(2)),
        lambda: gf.GPR(rbf(lengthscale_prior=priors.NormalPrior(8.0, 0.05))),
        lambda: gf.GPR(rbf(lengthscale_constraint=Interval(1, 8))),
    ],
)
def test_few_steps_reach_the_optimum(make, monkeypatch):
    sizes, cholesky = [], torch.linalg.cholesky
    monkeypatch.setattr(torch.linalg, "cholesky", lambda a: sizes.append(len(a)) or cholesky(a))
    monkeypatch.setattr(training, "minimise", None)
    fitted = make().fit(*surface())
    assert fitted.converged_
    assert sizes.count(400) <= 10

    model, groups = fitted.model_.train(), fitted._curves.groups
    x, y = groups[0].x, groups[0].y[0]
    covariance = model.covar_module(x).to_dense() + model.noise_at(x).diag()
    normal = torch.distributions.MultivariateNormal(model.mean_module(x), covariance)
    assert fitted.log_likelihood_ == pytest.approx(normal.log_prob(y).item(), abs=1e-7)
    loss = training.exact_loss(model, groups)
    reached = loss().item()
    assert 400 * (reached - minimise(loss, Coordinates(model), 1e-11).loss) < 1e-3


def test_lbfgs_goes_on_where_newton_fails(monkeypatch):
    wanted = gf.GPR().fit(*surface()).log_likelihood_
    monkeypatch.setattr("gpfda_torch.inference.optim.newton._MOST_STEPS", 1)
    fitted = gf.GPR().fit(*surface())
    assert fitted.converged_
    assert fitted.log_likelihood_ == pytest.approx(wanted, abs=1e-3)


def test_newton_steps_back_from_a_failed_factorisation_and_mends_a_wrong_curvature():
    module, failures = torch.nn.ParameterList([torch.zeros(1, dtype=torch.float64)]), []

    def loss():
        if module[0] > 0.4:
            failures.append(module[0].item())
            torch.linalg.cholesky(-torch.eye(1))
        return 10 * (module[0] - 0.3).square().sum()

    reached = minimise_by_newton(loss, lambda: torch.ones(1, 1), Coordinates(module), 1e-9)
    assert failures
    assert reached == pytest.approx(0, abs=1e-9)
    assert module[0].item() == pytest.approx(0.3)


def test_newton_stops_at_a_floor():
    kernel = gk.RBFKernel(ard_num_dims=2).double()
    coordinates = Coordinates(kernel, floors={kernel.raw_lengthscale: 0.1})

    def loss():
        first, second = kernel.lengthscale[0].log()
        return (first + 5) ** 2 + (second - first) ** 2

    hessian = torch.tensor([[4.0, -2.0], [-2.0, 2.0]], dtype=torch.float64)
    assert minimise_by_newton(loss, lambda: hessian, coordinates, 1e-9) is not None
    assert kernel.lengthscale[0].tolist() == pytest.approx([0.1, 0.1])


@pytest.mark.filterwarnings("error")
def test_a_value_may_start_on_the_end_of_its_interval():
    kernel = rbf(lengthscale_constraint=Interval(1, 8))
    kernel.base_kernel.lengthscale = 8.0
    fixed = rbf().double()
    fixed.base_kernel.initialize(lengthscale=8.0).requires_grad_(False)
    found, wanted = (gf.GPR(k).fit(*surface()).log_likelihood_ for k in (kernel, fixed))
    assert found == pytest.approx(wanted, abs=1e-2)


@pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("noise", [None, 0])
@pytest.mark.parametrize(("n", "end"), [(300, 10), (320, 3), (600, 1)])
def test_a_fit_without_noise_converges_and_survives_other_rounding(n, end, noise):
    x = np.linspace(0, end, n)
    fitted, between = gf.GPR(noise_variance=noise).fit(x, np.sin(x)), (x[1:] + x[:-1]) / 2
    np.testing.assert_allclose(fitted.predict(between).mean, np.sin(between), atol=2e-5)

    order = np.random.default_rng(0).permutation(n)
    inputs, y = torch.tensor(x[order, None]), torch.tensor(np.sin(x[order]))
    covariance = fitted.kernel_(inputs).to_dense() + fitted.model_.noise_at(inputs).diag()
    normal = torch.distributions.MultivariateNormal(fitted.model_.mean_module(inputs), covariance)
    assert fitted.log_likelihood_ == pytest.approx(normal.log_prob(y).item(), rel=2e-3)


def test_a_stall_at_a_true_edge_is_not_put_down_to_rounding():
    module = torch.nn.ParameterList([torch.full((1,), 0.4, dtype=torch.float64)])

    def loss():
        if module[0] > 0.4:
            torch.linalg.cholesky(-torch.eye(1))
        return -module[0].sum()

    assert "gradient was still" in minimise(loss, Coordinates(module)).problem
