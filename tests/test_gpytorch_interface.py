"""The installed GPyTorch must reach our prediction strategies. If not, it falls back in silence."""

import gpytorch
import pytest
import torch
from gpytorch.kernels import MaternKernel
from torch.testing import assert_close

from gpfda_torch import kernels
from tests.fields.function_contract import Exact, draw

KERNELS = {
    "cpace": lambda: kernels.CPACEKernel(
        lambda t: torch.stack([1 + t, t], dim=-1), [MaternKernel(), MaternKernel(0.5)]
    ),
    "separable": lambda: kernels.SeparableKernel(
        MaternKernel(active_dims=[0]), MaternKernel(active_dims=[1])
    ),
    "nystrom": lambda: kernels.NystromKernel(MaternKernel(), draw(6, 2)),
    "keops": lambda: kernels.KeOpsKernel(MaternKernel(), "torch"),
}


class Unevaluated(Exact):
    """Hands its strategy the kernel's lazy tensors, as a later GPyTorch may."""

    def _get_test_prior_mean_and_covariances(self, train_inputs, test_inputs, **kwargs):
        mean, _, _, *rest = super()._get_test_prior_mean_and_covariances(train_inputs, test_inputs)
        n, joint = len(train_inputs[0]), self.forward(torch.cat([*train_inputs, *test_inputs]))
        covariance = joint.lazy_covariance_matrix
        return mean, covariance[n:, n:], covariance[n:, :n], *rest


@pytest.mark.parametrize("kind", [Exact, Unevaluated])
@pytest.mark.parametrize("name", KERNELS)
@torch.no_grad()
def test_a_stock_model_predicts_through_our_strategy(name, kind, monkeypatch):
    def refuse(*args, **kwargs):
        pytest.fail(f"GPyTorch {gpytorch.__version__} bypasses the kernel's prediction strategy")

    default = gpytorch.models.exact_prediction_strategies.DefaultPredictionStrategy
    for method in ("exact_prediction", "exact_predictive_mean", "exact_predictive_covar"):
        monkeypatch.setattr(default, method, refuse)
    x, x_new = torch.cartesian_prod(*draw(6, 2).T), draw(5, 2) + 0.1
    y, kernel = x.sum(-1).sin(), KERNELS[name]()
    model = kind(x, y, gpytorch.means.ZeroMean(), kernel).double().eval()
    posterior = model(x_new)

    joint, n = kernel(torch.cat([x, x_new])).to_dense(), len(x)
    weights = torch.linalg.solve(
        joint[:n, :n] + model.likelihood.noise * x.new_ones(n).diag(), joint[:n, n:]
    )
    assert_close(posterior.mean, y @ weights)
    assert_close(posterior.variance, (joint[n:, n:] - joint[n:, :n] @ weights).diagonal())
