"""Warnings where GPyTorch iterates in place of a kernel's own solver."""

import pytest
import torch
from gpytorch import settings
from gpytorch.kernels import LinearKernel, MaternKernel, ScaleKernel
from gpytorch.mlls import ExactMarginalLogLikelihood
from linear_operator.utils.warnings import NumericalWarning

from gpfda_torch import kernels
from tests.operators.base.test_draws import GP

X = torch.cartesian_prod(torch.arange(6.0), torch.arange(5.0)).double()
KERNELS = {
    "separable": lambda: kernels.SeparableKernel(*(MaternKernel(active_dims=[j]) for j in (0, 1))),
    "cpace": lambda: kernels.CPACEKernel(lambda t: t.cos()[..., None], [MaternKernel()]),
    "nystrom": lambda: kernels.NystromKernel(MaternKernel(), X[::4]),
    "keops": lambda: kernels.KeOpsKernel(MaternKernel(), backend="torch"),
}


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize("scaled", [False, True])
def test_a_masked_likelihood_warns(name, scaled):
    y = X.sum(-1).index_fill(0, torch.tensor(0), torch.nan)
    model = GP(X, y, ScaleKernel(KERNELS[name]()) if scaled else KERNELS[name]())
    with (
        settings.max_cholesky_size(10),
        settings.observation_nan_policy("mask"),
        pytest.warns(NumericalWarning, match="Drop rows"),
    ):
        ExactMarginalLogLikelihood(model.likelihood, model)(model(X), y)


def test_predictions_from_a_stock_sum_with_keops_warn():
    model = GP(X, X.sum(-1), KERNELS["keops"]() + LinearKernel()).eval()
    with settings.max_cholesky_size(10), pytest.warns(NumericalWarning, match=r"KeOpsKernel\(a"):
        model(X[:3] + 0.5)


@pytest.mark.parametrize("order", [1, -1])
def test_a_stock_product_with_keops_warns(order):
    left, right = (KERNELS["keops"](), MaternKernel())[::order]
    with settings.max_cholesky_size(10), pytest.warns(NumericalWarning, match="ProductKernel"):
        (left * right).double()(X).evaluate_kernel()
