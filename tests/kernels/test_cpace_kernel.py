"""CPACEKernel as a covariance function: values, shapes, batches and bad input."""

import unittest

import gpytorch
import pytest
import torch
from gpytorch.kernels import MaternKernel, MultitaskKernel, RBFKernel, ScaleKernel
from gpytorch.test.base_kernel_test_case import BaseKernelTestCase
from torch.testing import assert_close

from gpfda_torch.kernels import CPACEKernel


def waves(t):
    return torch.stack([t.cos(), t.sin()], dim=-1)


class Hats(torch.nn.Module):
    """Eigenfunctions with a buffer that must never be taken for a batch."""

    def __init__(self):
        super().__init__()
        self.register_buffer("knots", torch.tensor([0.0, 1.0]))

    def forward(self, t):
        return 1 / (1 + (t.unsqueeze(-1) - self.knots).square())


def make_kernel(lengthscales=(0.5, 2.0), eigenfunctions=waves, **kwargs):
    """The last axis of `lengthscales` is the component, and any others are the batch."""
    kernels = []
    for lengthscale in torch.tensor(lengthscales, dtype=torch.float64).unbind(-1):
        kernels.append(RBFKernel(batch_shape=lengthscale.shape).double())
        kernels[-1].lengthscale = lengthscale[..., None, None]
    return CPACEKernel(eigenfunctions, kernels, **kwargs).double()


def formula(x1, x2, lengthscales=(0.5, 2.0), eigenfunctions=waves):
    lengthscales = torch.tensor(lengthscales, dtype=torch.float64)[..., None, None, :]
    squares = (x1[..., :, None, :-1] - x2[..., None, :, :-1]).square().sum(-1, keepdim=True)
    left, right = eigenfunctions(x1[..., :, None, -1]), eigenfunctions(x2[..., None, :, -1])
    return (left * (-squares / lengthscales**2 / 2).exp() * right).sum(-1)


def points(*shape, seed=0):
    """Random rows, whose coordinates are 0 or 1 so that sites repeat."""
    x = torch.rand(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))
    return torch.cat([x[..., :-1].round(), 3 * x[..., -1:]], dim=-1)


BATCH = ((0.5, 2.0), (1.0, 0.7), (3.0, 1.5))


class TestGPyTorchSuite(BaseKernelTestCase, unittest.TestCase):
    seed = 0

    def create_kernel_no_ard(self, batch_shape=(), ard_num_dims=None, **kwargs):
        batch_shape = torch.Size(batch_shape)
        site_dims = ard_num_dims and ard_num_dims - 1
        scores = [RBFKernel(batch_shape=batch_shape, ard_num_dims=site_dims), MaternKernel()]
        scores[0].lengthscale = 1 + torch.arange(batch_shape.numel()).view(*batch_shape, 1, 1)
        return CPACEKernel(
            Hats(), scores, batch_shape=batch_shape, ard_num_dims=ard_num_dims, **kwargs
        )

    def create_kernel_ard(self, num_dims, **kwargs):
        return self.create_kernel_no_ard(ard_num_dims=num_dims, **kwargs)


@pytest.mark.parametrize("site_columns", [1, 2, 5])
@pytest.mark.parametrize("batch", [(), (3,)])
def test_values_follow_the_formula(site_columns, batch):
    x1, x2 = points(*batch, 20, site_columns + 1), points(7, site_columns + 1, seed=1)
    assert_close(make_kernel()(x1, x2).to_dense(), formula(x1, x2))
    assert_close(make_kernel()(x1).to_dense(), formula(x1, x1))


@pytest.mark.parametrize("lengthscales", [(0.5, 2.0), BATCH])
@pytest.mark.parametrize("batch1", [(), (3,)])
@pytest.mark.parametrize("batch2", [None, (), (3,)])
def test_diagonal_in_every_form(lengthscales, batch1, batch2):
    x1 = points(*batch1, 3, 3)
    x2 = None if batch2 is None else points(*batch2, 3, 3, seed=1)
    kernel = make_kernel(lengthscales)
    expected = formula(x1, x1 if x2 is None else x2, lengthscales).diagonal(dim1=-2, dim2=-1)
    assert_close(kernel(x1, x2, diag=True), expected)
    assert_close(kernel(x1, x2).diagonal(), expected)
    assert_close(kernel(x1, x2).evaluate_kernel().diagonal(), expected)


@pytest.mark.parametrize("wrap", [lambda k: k, ScaleKernel, lambda k: k + k])
def test_active_dims_select_and_order_the_columns(wrap):
    x = points(12, 3)
    expected = wrap(make_kernel()).double()(x[:, [2, 0]]).to_dense()
    kernel = wrap(make_kernel(active_dims=(2, 0))).double()
    x[:, 1] = torch.nan
    assert_close(kernel(x).to_dense(), expected)
    assert_close(kernel(x, diag=True), expected.diagonal())


def test_score_kernels_may_have_active_dims():
    x = points(12, 3)
    kernel = CPACEKernel(waves, [RBFKernel(active_dims=[1]), RBFKernel(active_dims=[1])]).double()
    for score_kernel in kernel.score_kernels:
        score_kernel.lengthscale = 1.0
    assert_close(kernel(x).to_dense(), formula(x[:, 1:], x[:, 1:], (1.0, 1.0)))


def test_indexing_and_expanding_leave_buffers_alone():
    x = points(6, 3)
    kernel = make_kernel(BATCH, Hats(), active_dims=(0, 2))
    expected = formula(x[:, [0, 2]], x[:, [0, 2]], BATCH, Hats())
    assert_close(kernel[1](x).to_dense(), expected[1])
    assert_close(kernel(x)[2].to_dense(), expected[2])
    assert_close(kernel.expand_batch(2, 3)(x).to_dense(), expected.expand(2, 3, 6, 6))
    assert kernel[1].state_dict().keys() == kernel.state_dict().keys()
    with pytest.raises(ValueError, match=r"batch shape \(3,\) to \(1,\)"):
        kernel.expand_batch(1)


def test_batch_shape_alone_repeats_the_kernel():
    x = points(6, 3)
    kernel = make_kernel(batch_shape=torch.Size([4]))
    assert_close(kernel(x).to_dense(), formula(x, x).expand(4, 6, 6))
    assert_close(kernel(x, diag=True), formula(x, x).diagonal().expand(4, 6))


def test_products_are_exact_at_any_size():
    x = points(20, 3)
    with gpytorch.settings.max_cholesky_size(0):
        assert_close((make_kernel() * make_kernel())(x).to_dense(), formula(x, x).square())


def test_input_gradients_at_coincident_sites():
    x = torch.tensor([[0, 0, 0.3], [0, 0, 0.9], [1, 2, 0.3]], dtype=torch.float64)
    assert torch.autograd.gradcheck(lambda x: make_kernel()(x).to_dense(), x.requires_grad_())


def test_large_offsets_in_float32_keep_sites_apart():
    x = points(20, 3).float()
    kernel = CPACEKernel(waves, [MaternKernel(), MaternKernel()])
    shifted = x + torch.tensor([5e5, 6e6, 0])
    assert_close(kernel(shifted).to_dense(), kernel(x).to_dense())


@pytest.mark.parametrize(
    ("eigenfunctions", "score_kernels", "error", "message"),
    [
        ([torch.cos, torch.sin], [RBFKernel()], TypeError, "one callable .* not a list"),
        (waves, RBFKernel(), TypeError, "must be a list"),
        (waves, [], ValueError, "is empty"),
        (waves, [RBFKernel(), "matern"], TypeError, r"score_kernels\[1\] .* 'matern'"),
    ],
)
def test_bad_arguments(eigenfunctions, score_kernels, error, message):
    with pytest.raises(error, match=message):
        CPACEKernel(eigenfunctions, score_kernels)


@pytest.mark.parametrize(
    ("eigenfunctions", "x", "error", "message"),
    [
        (waves, torch.ones(4), ValueError, "at least one site column"),
        (waves, torch.ones(4, 2, dtype=torch.long), TypeError, "floating point"),
        (waves, torch.tensor([[torch.nan, 1.0]]), ValueError, "sites or times"),
        (torch.cos, torch.ones(4, 2), ValueError, r"shape \(4,\) instead of \(4, 2\)"),
        (lambda t: waves(t).numpy(), torch.ones(4, 2), TypeError, "tensor, not ndarray"),
        (lambda t: waves(t) / 0, torch.ones(4, 2), ValueError, "eigenfunctions returned NaN"),
    ],
)
def test_bad_inputs(eigenfunctions, x, error, message):
    with pytest.raises(error, match=message):
        make_kernel(eigenfunctions=eigenfunctions)(x).to_dense()


def test_multitask_score_kernels_and_last_dim_is_batch_are_refused():
    x = torch.ones(4, 2)
    with pytest.raises(ValueError, match="one output, unlike MultitaskKernel"):
        CPACEKernel(waves, [RBFKernel(), MultitaskKernel(RBFKernel(), 2)])(x).to_dense()
    with pytest.raises(ValueError, match="last_dim_is_batch"):
        make_kernel().forward(x, x, last_dim_is_batch=True)
