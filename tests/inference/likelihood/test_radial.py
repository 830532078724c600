"""The written-out kernels of an exact fit, against the kernels themselves under autograd."""

import pytest
import torch
from gpytorch import kernels as gk
from gpytorch.constraints import Interval
from gpytorch.means import ConstantMean
from torch.testing import assert_close

from gpfda_torch.inference.likelihood import dense
from gpfda_torch.inference.likelihood.model import GPModel, Replicates
from gpfda_torch.inference.likelihood.radial import as_radial
from gpfda_torch.inference.methods.exact import Exact
from gpfda_torch.kernels import GeneralMaternKernel

BASES = {
    "rbf": lambda: gk.RBFKernel(),
    "rbf, each column": lambda: gk.RBFKernel(ard_num_dims=3),
    "matern 1/2": lambda: GeneralMaternKernel(0.5, ard_num_dims=3),
    "matern 3/2": lambda: gk.MaternKernel(1.5, active_dims=[2, 0], ard_num_dims=2),
    "matern 5/2": lambda: GeneralMaternKernel(2.5, ard_num_dims=3),
    "bounded": lambda: gk.MaternKernel(2.5, lengthscale_constraint=Interval(0.1, 0.5)),
}


def problem(base, n):
    generator = torch.Generator().manual_seed(0)

    def draw(*shape):
        return torch.rand(*shape, generator=generator, dtype=torch.float64)

    model, x = GPModel(ConstantMean(), gk.ScaleKernel(base)).double(), draw(n, 3)
    for parameter in model.parameters():
        parameter.data = draw(parameter.shape) - 1
    x[-3:] = x[:3]  # where the distance has no derivative
    return model, Replicates(x, draw(2, n), draw(n))


@pytest.mark.parametrize("n", [20, 560])
@pytest.mark.parametrize("name", BASES)
def test_values_and_gradients_equal_dense(name, n, monkeypatch):
    model, data = problem(BASES[name](), n)
    covariance = model.covar_module(data.x).to_dense() + model.noise(data).diag()
    normal = torch.distributions.MultivariateNormal(model.mean_module(data.x), covariance)
    wanted, parameters = normal.log_prob(data.y).sum(), list(model.parameters())

    monkeypatch.setattr(dense, "matrix", None)
    found = Exact()._objective(model, [data], 0).log_likelihood()
    assert_close(found, wanted, rtol=1e-11, atol=0)
    assert_close(*(torch.autograd.grad(value, parameters) for value in (found, wanted)))


@pytest.mark.parametrize("name", ["rbf", "matern 1/2", "matern 5/2"])
@pytest.mark.parametrize(("lengthscale", "between"), [(1e-12, 0.0), (1e14, 1.0)])
def test_extreme_length_scales_give_the_limits(name, lengthscale, between):
    model, data = problem(BASES[name](), 9)
    kernel, x = model.covar_module, data.x[:6]
    kernel.base_kernel.lengthscale = torch.tensor(lengthscale, dtype=torch.float64)
    radial = as_radial(kernel, x)
    (values,) = radial.values([radial.squared_steps(x, x)])
    assert_close(values / kernel.outputscale, x.new_full((6, 6), between).fill_diagonal_(1))
    gradients = torch.autograd.grad(values.sum(), kernel.base_kernel.raw_lengthscale)[0]
    assert_close(gradients, torch.zeros_like(gradients))


def test_other_kernels_speak_for_themselves():
    class Doubled(gk.RBFKernel):
        def forward(self, *inputs, **params):
            return 2 * super().forward(*inputs, **params)

    x = torch.zeros(5, 3, dtype=torch.float64)
    for base in (
        Doubled(),
        gk.RQKernel(),
        gk.RBFKernel(ard_num_dims=2),
        gk.RBFKernel(batch_shape=torch.Size([2])),
        GeneralMaternKernel(1.0),
        GeneralMaternKernel(1.5, learn_nu=True),
    ):
        assert as_radial(gk.ScaleKernel(base), x) is None
    assert as_radial(gk.RBFKernel(), x) is None
    assert as_radial(gk.ScaleKernel(gk.RBFKernel()), x.requires_grad_()) is None


def test_rounding_does_not_grow_with_the_scale():
    kernel = gk.ScaleKernel(GeneralMaternKernel(2.5)).double()
    x = torch.linspace(0, 0.1, 50, dtype=torch.float64)[:, None]
    kernel.outputscale = x.new_tensor(1e30)
    radial = as_radial(kernel, x)
    (values,) = radial.values([radial.squared_steps(x, x)])
    assert_close(values, kernel(x).to_dense(), rtol=2e-15, atol=0)


def test_predictions_factorise_the_very_matrix_that_the_fit_did(monkeypatch):
    model, data = problem(BASES["matern 5/2"](), 560)
    seen, cholesky = [], torch.linalg.cholesky
    monkeypatch.setattr(torch.linalg, "cholesky", lambda a: seen.append(a) or cholesky(a))
    Exact()._objective(model, [data], 0).log_likelihood()
    with torch.no_grad():
        Exact()._latent(model, data, data.x[:2], 0)
    assert torch.equal(*seen)
