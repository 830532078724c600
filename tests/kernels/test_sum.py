"""SumKernel as a covariance function, and what `+` and `*` build."""

import warnings

import pytest
import torch
from gpytorch import kernels as k
from gpytorch import settings
from linear_operator.utils.warnings import NumericalWarning
from torch.testing import assert_close

import gpfda_torch as gf
from gpfda_torch.kernels import KeOpsKernel, SeparableKernel, SumKernel, WhiteKernel
from tests.kernels.contract import KernelContract


def separable(**batch):
    return SeparableKernel(*(k.RBFKernel(active_dims=[j], **batch) for j in range(2)))


class TestSum(KernelContract):
    def make_kernel(self, num_dims, batch_shape=(), active_dims=None):
        batch = {"batch_shape": torch.Size(batch_shape)}
        others = k.RBFKernel(**batch), k.LinearKernel(**batch), k.ConstantKernel(**batch)
        kernel = SumKernel(separable(**batch), *others, k.ScaleKernel(WhiteKernel(), **batch))
        kernel.active_dims = None if active_dims is None else torch.tensor(active_dims)
        return kernel

    def dense(self, kernel, x1, x2):
        grid, rbf, linear, constant, white = kernel.kernels
        lags = x1[:, None] - x2
        scales = torch.cat([factor.lengthscale[0] for factor in grid.kernels])
        smooth = sum(torch.exp(-(lags / s).square().sum(-1) / 2) for s in (scales, rbf.lengthscale))
        thin = linear.variance * x1 @ x2.T + constant.constant
        return smooth + thin + white.outputscale * (lags == 0).all(-1)


@pytest.mark.parametrize("name", ["__add__", "__mul__"])
def test_operators_give_what_gpytorch_gives(name):
    ours, stock, x = separable(), getattr(k.RBFKernel(), name)(k.RQKernel()), torch.rand(5, 2)
    combined, expected = getattr(ours, name)(stock), getattr(k.Kernel, name)(ours, stock)
    assert type(combined) is not type(expected)
    assert isinstance(combined, type(expected))
    assert list(combined.kernels) == list(expected.kernels)
    assert list(combined.state_dict()) == list(expected.state_dict())
    assert_close(combined(x).to_dense(), expected(x).to_dense())
    assert_close(combined(x, diag=True), expected(x, diag=True))


def test_a_sum_stays_ours():
    ours = separable() + k.RBFKernel()
    for kernel in (ours + ours, (k.RBFKernel() + k.RQKernel()) + ours):
        assert type(kernel) is SumKernel
        assert len(kernel.kernels) == 4


def test_bad_terms_are_refused():
    with pytest.raises(ValueError, match="at least one"):
        SumKernel()
    with pytest.raises(TypeError, match="Operand 1 must be a GPyTorch kernel"):
        separable() + 1
    with pytest.raises(ValueError, match="unlike RBFKernelGrad"):
        SumKernel(k.RBFKernelGrad())(torch.ones(3, 2)).to_dense()
    with pytest.raises(ValueError, match="finite"):
        SumKernel(WhiteKernel())(torch.tensor([0, torch.nan])).to_dense()


@pytest.mark.parametrize(
    "build",
    [
        lambda: k.RBFKernel() + separable(),
        lambda: k.ScaleKernel(separable()) + k.RBFKernel(),
        lambda: k.ScaleKernel(k.RBFKernel() * separable()),
        lambda: k.RBFKernel() * SumKernel(k.RQKernel()),
    ],
)
def test_a_stock_combination_warns_only_where_it_is_inexact(build):
    kernel, x = build(), torch.rand(9, 2)
    with settings.max_cholesky_size(8), pytest.warns(NumericalWarning, match="SumKernel"):
        kernel(x).to_dense()
    with warnings.catch_warnings(action="error"):
        expected = kernel(x).to_dense()
        with settings.max_cholesky_size(8):
            assert_close(SumKernel(kernel)(x).to_dense(), expected)


def test_keops_reads_sums_and_products():
    kernel, x = separable() * k.RBFKernel() + k.RBFKernel(), torch.rand(5, 2)
    assert_close(KeOpsKernel(kernel, backend="torch")(x).to_dense(), kernel(x).to_dense())


def test_gpr_fits_and_predicts_with_it():
    x = torch.rand(12, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    y = (5 * x).sin().sum(-1) + 0.1 * (1000 * x[:, 0]).sin()
    fitted = gf.GPR(separable() + k.ConstantKernel(), mean="zero").fit(x, y)
    kernel, new = fitted.kernel_, x[:4] + 0.05
    with torch.no_grad():
        noisy = kernel(x).to_dense() + fitted.noise_variance_ * torch.eye(len(x))
        expected = kernel(new, x).to_dense() @ torch.linalg.solve(noisy, y)
    assert type(kernel) is SumKernel
    assert_close(torch.as_tensor(fitted.predict(new).mean), expected, rtol=1e-5, atol=1e-5)
