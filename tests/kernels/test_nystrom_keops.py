"""The n x m products of a Nyström kernel run in KeOps, and equal the dense ones."""

import pytest
import torch
from gpytorch import settings

from gpfda_torch.inference.likelihood.model import Replicates
from gpfda_torch.inference.methods.low_rank import SubsetOfRegressors
from gpfda_torch.kernels import CPACEKernel, KeOpsKernel, NystromKernel
from gpfda_torch.operators.keops import products
from tests.kernels.test_keops import COMPILED, draw, needs_keops, perturbed
from tests.operators.keops.test_inference import X_NEW, X, Y, model_of, stock_log_likelihood

pytestmark = needs_keops

KNOTS = draw(12, 2, seed=3)
N, M, S = len(X), len(KNOTS), len(X_NEW)


@pytest.fixture
def compiled(monkeypatch):
    """The shapes of the matrices that KeOps has multiplied by."""
    shapes, product = [], products.keops_product

    def spy(formula, left, right, rhs):
        shapes.append((len(left), len(right)))
        return product(formula, left, right, rhs)

    monkeypatch.setattr(products, "keops_product", spy)
    return shapes


def nystrom(correction=None):
    base = perturbed(COMPILED["gibbs"]())
    return NystromKernel(KeOpsKernel(base, "keops"), KNOTS, correction, learn_inducing_points=True)


def dense(kernel, x1, x2):
    base, knots = kernel.base_kernel.base_kernel, kernel.inducing_points
    q = base(x1, knots).to_dense() @ base(knots).to_dense().inverse() @ base(knots, x2).to_dense()
    if kernel.correction == "diagonal":
        return q.where((x1[:, None] != x2).any(-1), base(x1, x2).to_dense())
    return q


def dense_results(model, covariance, cross, y):
    """The log likelihood, and the predictive mean less the prior's."""
    noisy = covariance + model.likelihood.noise * torch.eye(N)
    normal = torch.distributions.MultivariateNormal(model.mean_module(X), noisy)
    return normal.log_prob(y).sum(), (y - normal.mean) @ noisy.inverse() @ cross


def assert_same(found, expected, model):
    torch.testing.assert_close(found, expected, rtol=1e-6, atol=1e-6)
    totals = found.sum(), expected.sum()
    gradients = [torch.autograd.grad(t, [*model.parameters()], retain_graph=True) for t in totals]
    torch.testing.assert_close(*gradients, rtol=1e-5, atol=1e-5)


def test_matmul(compiled):
    kernel = nystrom()
    found = kernel(X_NEW, X) @ Y.T
    assert compiled == [(M, N), (S, M)]
    assert_same(found, dense(kernel, X_NEW, X) @ Y.T, kernel)


@pytest.mark.parametrize("correction", [None, "diagonal"])
def test_a_stock_model(correction, compiled):
    kernel = nystrom(correction)
    model = model_of(kernel)
    likelihood, mean = dense_results(model, dense(kernel, X, X), dense(kernel, X, X_NEW), Y[0])
    found = stock_log_likelihood(model)
    assert compiled == [(M, N)]
    assert_same(found, likelihood, model)
    compiled.clear()
    with settings.detach_test_caches(False):
        found = model.eval()(X_NEW).mean
    assert {(M, N), (S, M)} <= set(compiled)
    assert_same(found, mean + model.mean_module(X_NEW), model)


def test_the_streamed_method_with_replicates(compiled, monkeypatch):
    monkeypatch.setattr("gpfda_torch.kernels.nystrom._MAX_STORED_ENTRIES", 0)
    kernel, method, data = nystrom(), SubsetOfRegressors(M), Replicates(X, Y)
    model = model_of(kernel)
    likelihood, mean = dense_results(model, dense(kernel, X, X), dense(kernel, X, X_NEW), Y)
    assert_same(method._objective(model, [data], 0).log_likelihood(), likelihood, model)
    compiled.clear()
    found = method._latent(model.eval(), data, X_NEW, 0).mean
    assert compiled == [(M, N), (S, M)]
    assert_same(found, mean, model)


def test_score_kernels(compiled):
    scores, x = [nystrom(), nystrom("diagonal")], torch.cat([X, draw(N, 1, seed=4)], dim=-1)
    model = model_of(CPACEKernel(lambda t: torch.stack([t.cos(), t.sin()], -1), scores))
    found = model.likelihood(model.forward(x)).log_prob(Y[0])
    assert compiled == [(M, N)] * 2
    pairs = zip(scores, (x[:, 2].cos(), x[:, 2].sin()), strict=True)
    covariance = sum(dense(score, X, X) * phi.outer(phi) for score, phi in pairs)
    assert_same(found, dense_results(model, covariance, covariance, Y[0])[0], model)
