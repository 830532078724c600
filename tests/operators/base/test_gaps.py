"""Predictions with the dense kernels: NaN targets, and many test points."""

import pytest
import torch
from gpytorch import settings
from gpytorch.kernels import ScaleKernel

from gpfda_torch import kernels
from tests.operators.base.test_draws import GP, assert_same, dense_posterior, trained

each_kernel = pytest.mark.parametrize(
    "make",
    [
        lambda: kernels.GibbsKernel(lambda x: 0.3 + x),
        lambda: ScaleKernel(kernels.GeneralMaternKernel(active_dims=[1])),
    ],
)


def data(num_test):
    points = torch.rand(8 + num_test, 2, generator=torch.Generator().manual_seed(0)).double()
    return points[:8], points[:8].sum(-1), points[8:]


@each_kernel
@pytest.mark.parametrize("policy", ["mask", "fill"])
@pytest.mark.parametrize("fast", [False, True])
def test_nan_targets_are_left_out_of_the_variance(make, policy, fast):
    x, y, z = data(5)
    y[[1, 4]] = torch.nan
    model = GP(x, y, make()).eval()
    with (
        settings.observation_nan_policy(policy),
        settings.detach_test_caches(False),
        settings.fast_pred_var(fast),
    ):
        covariance = model(z).covariance_matrix
    assert_same(covariance, dense_posterior(model, x, z, ~y.isnan()), trained(model))


@each_kernel
def test_variances_do_not_evaluate_the_matrix_of_test_points(make, monkeypatch):
    x, y, z = data(1100)
    model = GP(x, y, make()).eval()
    expected = dense_posterior(model, x, z)
    with settings.detach_test_caches(False):
        posterior = model(z)
    prior = posterior.lazy_covariance_matrix.linear_ops[0].covariances[0]
    with monkeypatch.context() as patch:
        patch.setattr(type(prior), "evaluate_kernel", None)
        variance = posterior.variance
    torch.testing.assert_close(posterior.covariance_matrix, expected)
    assert_same(variance, expected.diagonal(), trained(model))
