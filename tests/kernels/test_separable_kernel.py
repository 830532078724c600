"""SeparableKernel as a covariance function."""

import pytest
import torch
from gpytorch.kernels import MaternKernel, RBFKernel, RBFKernelGrad, ScaleKernel
from torch.testing import assert_close

from gpfda_torch.kernels.separable import SeparableKernel
from tests.kernels.contract import KernelContract


def rbf(*columns, **kwargs):
    return RBFKernel(active_dims=columns, **kwargs)


class TestSeparable(KernelContract):
    num_dims = 3

    def make_kernel(self, num_dims, batch_shape=(), **kwargs):
        batch = {"batch_shape": torch.Size(batch_shape)}
        factors = rbf(2, 0, ard_num_dims=2, **batch), MaternKernel(1.5, active_dims=[1], **batch)
        return SeparableKernel(*factors, **batch, **kwargs)

    def dense(self, kernel, x1, x2):
        space, time = kernel.kernels
        difference = x1[:, None] - x2
        lag = 3**0.5 * difference[..., 1].abs() / time.lengthscale
        square = (difference[..., [2, 0]] / space.lengthscale).square().sum(-1)
        return (1 + lag) * torch.exp(-lag - square / 2)


def test_factors_may_be_sums_products_and_separable_kernels():
    mixture = ScaleKernel(rbf(0) + MaternKernel(active_dims=[0, 1]))
    factors = mixture, SeparableKernel(rbf(2), rbf(4)), rbf(3) * rbf(3)
    x = torch.cartesian_prod(*[torch.tensor([0.0, 0.7])] * 5)
    expected = torch.stack([factor(x).to_dense() for factor in factors]).prod(0)
    assert_close(SeparableKernel(*factors)(x).to_dense(), expected)


def test_an_unused_column_may_hold_anything():
    x = torch.tensor([[0.0, torch.nan, 1.0], [1.0, torch.inf, 0.0]])
    assert_close(SeparableKernel(rbf(0), rbf(2))(x).to_dense(), rbf(0, 2)(x).to_dense())


@pytest.mark.parametrize(
    ("factors", "error", "message"),
    [
        ((), ValueError, "at least one factor"),
        (([rbf(0)],), TypeError, "Factor 0 must be a GPyTorch kernel"),
        ((rbf(0), RBFKernel()), ValueError, "its RBFKernel has none"),
        ((rbf(0, 1), rbf(2), rbf(3) + rbf(1)), ValueError, r"0 and 2 overlap.*columns \[1\]"),
        ((rbf(0), rbf(-1)), ValueError, r"zero or more, not \[-1\]"),
    ],
)
def test_bad_factors_are_refused(factors, error, message):
    with pytest.raises(error, match=message):
        SeparableKernel(*factors)


@pytest.mark.parametrize(
    ("factor", "x", "error", "message"),
    [
        (rbf(2), torch.ones(3, 2), ValueError, r"column 2, but the inputs have shape \(3, 2\)"),
        (rbf(1), torch.ones(3, 2).long(), TypeError, "not torch.int64"),
        (rbf(1), torch.tensor([[0.0, torch.nan]]), ValueError, r"Columns \[1\] .* hold NaN"),
        (RBFKernelGrad(active_dims=[1]), torch.ones(3, 2), ValueError, "unlike RBFKernelGrad"),
    ],
)
def test_bad_inputs_are_refused(factor, x, error, message):
    with pytest.raises(error, match=message):
        SeparableKernel(rbf(0), factor)(x).to_dense()
