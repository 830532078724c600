"""The matrix-free likelihood and predictions against a dense Cholesky factor."""

import math
import re

import gpytorch
import pytest
import torch
from gpytorch import kernels as gk
from gpytorch import settings
from linear_operator.utils.warnings import NumericalWarning

from gpfda_torch.inference.likelihood.model import GPModel, Replicates
from gpfda_torch.inference.methods.matrix_free import KeOps
from gpfda_torch.kernels.keops import KeOpsKernel
from gpfda_torch.operators.keops import products, solver
from gpfda_torch.operators.keops.prediction import MatrixFreePredictionStrategy
from tests.kernels.test_keops import BACKENDS, COMPILED, draw, perturbed

pytestmark = pytest.mark.filterwarnings("ignore:The matrix-free log-determinant")

X, X_NEW = draw(900, 2), draw(20, 2, seed=1)
Y = (5 * X).sin().sum(-1) + draw(2, 900, seed=2) - 0.5


def model_of(kernel, y=Y[0]):
    model = GPModel(gpytorch.means.ConstantMean(), kernel).to(y.dtype)
    model.likelihood.noise = 0.05
    model.set_train_data(X.to(y.dtype), y, strict=False)
    return model


def stock_log_likelihood(model):
    return model.likelihood(model(*model.train_inputs)).log_prob(model.train_targets).sum()


def dense_covariance(model, base, x=X):
    return base(x).to_dense() + model.likelihood.noise * torch.eye(len(x))


def dense_log_likelihood(model, base, y=Y[0]):
    normal = torch.distributions.MultivariateNormal(
        model.mean_module(X), dense_covariance(model, base)
    )
    return normal.log_prob(y).sum()


def dense_posterior(model, base, x_new=X_NEW, x=X, y=Y[0]):
    cross = base(x_new, x).to_dense()
    gain = torch.linalg.solve(dense_covariance(model, base, x), cross.T)
    return (y - model.mean_module(x)) @ gain, base(x_new).to_dense() - cross @ gain


def with_gradient(value, model, *others):
    gradient = torch.autograd.grad(value, [*model.parameters(), *others])
    return torch.cat([part.flatten() for part in (value, *gradient)])


@pytest.mark.parametrize("backend", BACKENDS)
def test_likelihood_and_predictions_of_a_smooth_kernel(backend, monkeypatch):
    monkeypatch.setattr("linear_operator.utils.linear_cg", None)
    monkeypatch.setattr(solver, "_MOST_KEPT_ENTRIES", 0)
    base = perturbed(COMPILED["gibbs"]())
    scaled = gk.ScaleKernel(KeOpsKernel(base, backend))
    model = model_of(scaled)
    dense = gk.ScaleKernel(base)
    dense.raw_outputscale = scaled.raw_outputscale
    with pytest.warns(NumericalWarning, match="log-determinant"):
        found = with_gradient(stock_log_likelihood(model), model)
    expected = with_gradient(dense_log_likelihood(model, dense), model)
    torch.testing.assert_close(found, expected, rtol=1e-5, atol=1e-5)
    posterior = model.eval()(X_NEW)
    assert isinstance(model.prediction_strategy, MatrixFreePredictionStrategy)
    mean, covariance = dense_posterior(model, dense)
    torch.testing.assert_close(posterior.mean, mean)
    torch.testing.assert_close(posterior.variance, covariance.diagonal())
    torch.testing.assert_close(posterior.covariance_matrix, covariance)


def test_the_estimate_for_a_rough_kernel_is_as_good_as_stated_and_converges():
    base = gk.MaternKernel(0.5)
    model = model_of(KeOpsKernel(base, "torch"))
    expected = with_gradient(dense_log_likelihood(model, base), model)
    with pytest.warns(NumericalWarning, match="standard error") as caught:
        found = with_gradient(stock_log_likelihood(model), model)
    bound = float(re.search(r"below (\S+)\. ", str(caught[0].message))[1])
    assert 0 < abs(found[0] - expected[0]) < 2 * bound <= 20
    assert (found - expected)[1:].norm() < 0.03 * expected[1:].norm()
    with settings.max_preconditioner_size(900):
        found = with_gradient(stock_log_likelihood(model), model)
    torch.testing.assert_close(found, expected, rtol=1e-5, atol=1e-5)


def test_gradients_of_predictions_with_a_sum_outside_the_wrapper():
    parts = gk.MaternKernel(0.5), gk.LinearKernel()
    model, dense = model_of(KeOpsKernel(parts[0], "torch") + parts[1]), parts[0] + parts[1]
    train = model.likelihood(model(X)).lazy_covariance_matrix.evaluate_kernel()
    assert isinstance(train.solver, solver.MatrixFreeSolver)
    torch.testing.assert_close(dense_covariance(model, dense) @ train.solve(Y.T), Y.T)

    model, x_new = model_of(KeOpsKernel(parts[0], "torch")), X_NEW.clone().requires_grad_()
    with settings.detach_test_caches(False):
        posterior = model.eval()(x_new)
        found = (posterior.mean + posterior.variance).sum()
    mean, covariance = dense_posterior(model, parts[0], x_new)
    expected = (mean + model.mean_module(x_new) + covariance.diagonal()).sum()
    results = (with_gradient(value, model, x_new) for value in (found, expected))
    torch.testing.assert_close(*results, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("batch_shape", [(), (2,)])
def test_batches(batch_shape):
    base = gk.RBFKernel(batch_shape=torch.Size(batch_shape))
    model = model_of(KeOpsKernel(perturbed(base), "torch"), Y)
    torch.testing.assert_close(stock_log_likelihood(model), dense_log_likelihood(model, base, Y))
    posterior = model.eval()(X_NEW.expand(2, -1, -1))
    mean, covariance = dense_posterior(model, base[1], y=Y[1])
    torch.testing.assert_close(posterior.mean[1], mean)
    torch.testing.assert_close(posterior.variance[1], covariance.diagonal())


def test_float32_with_gaps_on_the_device_of_the_inputs():
    y = Y[0].float().where(torch.arange(900) >= 50, math.nan)
    model = model_of(KeOpsKernel(gk.MaternKernel(), "torch"), y).eval()
    x_new = X_NEW.float()
    with torch.device("meta"), settings.observation_nan_policy("mask"):
        posterior = model(x_new)
        found = posterior.mean.double(), posterior.variance.double()
    base = model.double().covar_module.base_kernel
    mean, covariance = dense_posterior(model, base, x=X[50:], y=Y[0, 50:])
    torch.testing.assert_close(found, (mean, covariance.diagonal()), rtol=1e-2, atol=1e-3)


def test_a_solve_that_stops_early_says_so():
    model = model_of(KeOpsKernel(gk.MaternKernel(0.5), "torch")).eval()
    with settings.max_cg_iterations(2), pytest.warns(NumericalWarning, match="after 2 steps"):
        posterior = model(X_NEW)
    with pytest.warns(NumericalWarning, match="after 2 steps"):
        posterior.lazy_covariance_matrix.diagonal()


@pytest.mark.parametrize("is_kept", [False, True])
def test_many_columns_share_their_steps_and_a_small_matrix_is_kept(is_kept, monkeypatch):
    base, rhs = gk.RBFKernel().double().initialize(lengthscale=0.03), draw(900, 100, seed=3)
    rhs[:, 1], rhs[:, 2], rhs[:, 3] = rhs[:, 0], 0, 1e-200 * rhs[:, 3]
    model = model_of(KeOpsKernel(base, "torch"))
    monkeypatch.setattr(solver, "_MOST_KEPT_ENTRIES", 900**2 if is_kept else 0)
    monkeypatch.setattr(solver, "conjugate_gradients", None)
    with torch.no_grad(), settings.max_cg_iterations(30):
        train = model.likelihood(model(X)).lazy_covariance_matrix.evaluate_kernel()
        own = train.solver
        if is_kept:
            monkeypatch.setattr(products, "_tiled_product", None)
        found, expected = own.solve(rhs), torch.linalg.solve(dense_covariance(model, base), rhs)
    assert ((found - expected).abs().amax(0) <= 1e-6 * expected.abs().amax(0)).all()


def test_the_likelihood_of_many_replicates():
    method, base, y = KeOps("torch"), gk.RBFKernel().double(), draw(20, 900, seed=3)
    model = model_of(KeOpsKernel(base, "torch"))
    found = with_gradient(method._objective(model, [Replicates(X, y)], 0).log_likelihood(), model)
    expected = with_gradient(dense_log_likelihood(model, base, y), model)
    torch.testing.assert_close(found, expected, rtol=1e-5, atol=1e-4)


def test_the_method_with_replicates():
    method, base, data = KeOps("torch"), gk.RBFKernel().double(), Replicates(X, Y)
    model = model_of(method._wrap(base, [data], seed=0))
    assert model.covar_module.backend_for(X) == "torch"
    found = with_gradient(method._objective(model, [data, data], seed=0).log_likelihood(), model)
    expected = with_gradient(2 * dense_log_likelihood(model, base, Y), model)
    torch.testing.assert_close(found, expected, rtol=1e-5, atol=1e-5)
    mean, covariance = dense_posterior(model, base, y=Y)
    with torch.no_grad():
        torch.testing.assert_close(method._joint(model, data, X_NEW, 0), (mean, covariance))
        torch.testing.assert_close(method._latent(model, data, X_NEW, 0), (mean, covariance.diag()))
    with pytest.raises(RuntimeError, match="RQKernel has no KeOps formula"):
        KeOps("keops")._wrap(gk.RQKernel(), [data], seed=0)
