import math
import pickle

import gpytorch
import pytest
import torch
from gpytorch.constraints import GreaterThan, Interval
from gpytorch.priors import GammaPrior, NormalPrior
from torch.testing import assert_close

from gpfda_torch.kernels.convolution import ConvolutionKernel
from tests.kernels.contract import ExactModel, KernelContract, VariationalModel


@pytest.fixture(autouse=True)
def _seeded():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield


def stacked(inputs):
    """Rows (time, output) from a list of times for each output."""
    rows = [[t, output] for output, times in enumerate(inputs) for t in times]
    return torch.tensor(rows, dtype=torch.float64)


def by_quadrature(kernel, x1, x2, nodes=161):
    """The integral of the product of two filters, each scaled to unit norm on the same grid."""
    axis = torch.linspace(-9, 11, nodes, dtype=torch.float64)
    grid = torch.cartesian_prod(*[axis] * kernel.num_dims).view(-1, kernel.num_dims)
    lags = torch.zeros_like(kernel.shared_lengthscale)
    if kernel.lag is not None:
        lags[1:] = kernel.lag

    def filters(x, scale, lengthscale, lags):
        output = x[:, -1].long()
        offsets = (x[:, :-1] - lags[output])[:, None] - grid
        values = (-(offsets / lengthscale[output, None]).square().sum(-1)).exp()
        return scale[output, None] * values / values.norm(dim=-1, keepdim=True)

    def part(*parameters):
        return filters(x1, *parameters) @ filters(x2, *parameters).T

    same = x1[:, None, -1] == x2[None, :, -1]
    shared = part(kernel.shared_scale, kernel.shared_lengthscale, lags)
    shared = shared * kernel.shared_correlation[x1[:, -1].long()][:, x2[:, -1].long()]
    return shared + same * part(kernel.private_scale, kernel.private_lengthscale, 0 * lags)


class TestConvolution(KernelContract):
    num_dims = 3
    offset_columns = (0, 1)

    def make_kernel(self, num_dims, **kwargs):
        kernel = ConvolutionKernel(3, num_dims - 1, lags=True, **kwargs)
        kernel.shared_scale = [1.0, -0.7, 0.5]
        return kernel

    def dense(self, kernel, x1, x2):
        return by_quadrature(kernel, x1, x2)

    def make_inputs(self, *shape):
        x = super().make_inputs(*shape)
        x[..., -1] = torch.randint(3, shape)
        return x

    def differentiable(self, x):
        return torch.cat([x[..., :-1], x[..., -1:].detach()], dim=-1)


@pytest.mark.parametrize("lags", [False, True])
@pytest.mark.parametrize("num_outputs", [1, 4])
def test_values_and_gradients_equal_quadrature(num_outputs, lags):
    kernel = ConvolutionKernel(num_outputs, lags=lags).double()
    kernel.shared_scale = torch.randn(num_outputs)
    kernel.shared_lengthscale = 0.3 + torch.rand(num_outputs)
    if lags:
        kernel.lag = torch.rand(num_outputs - 1)
    x = stacked([torch.rand(2 + output).tolist() for output in range(num_outputs)])
    actual, expected = kernel(x).to_dense(), by_quadrature(kernel, x, x, nodes=801)
    assert_close(actual, expected, rtol=0, atol=1e-10)
    leaves, weights = list(kernel.parameters()), torch.randn_like(actual)
    assert_close(*(torch.autograd.grad(k, leaves, weights) for k in (actual, expected)))


@pytest.mark.parametrize("index", range(2))
def test_agrees_with_the_reference_convolution(index, reference):
    case = reference("kernels")["multi_output"][index]
    v0, v1, a0, a1 = (
        torch.tensor(case["params"][key], dtype=torch.float64) for key in ("v0", "v1", "a0", "a1")
    )
    kernel = ConvolutionKernel(3).double()
    kernel.shared_scale, kernel.shared_lengthscale = v0 * (math.pi / a0) ** 0.25, (2 / a0).sqrt()
    kernel.private_scale, kernel.private_lengthscale = v1 * (math.pi / a1) ** 0.25, (2 / a1).sqrt()
    x1, x2 = stacked(case["x1"]), stacked(case["x2"])
    for other, key in ((x1, "K11_convolution"), (x2, "K12_convolution")):
        expected = torch.tensor(case[key], dtype=torch.float64)
        assert_close(kernel(x1, other).to_dense(), expected, rtol=0, atol=1e-8)


def test_a_positive_lag_is_a_delay_and_correlation_can_reach_one():
    kernel = ConvolutionKernel(2, lags=True).double()
    kernel.lag, kernel.shared_scale, kernel.private_scale = 0.4, [1.0, -1.0], 1e-6
    assert kernel(stacked([[1.0], [1.4]])).to_dense()[0, 1].item() == pytest.approx(-1)


@pytest.mark.parametrize("signs", [(1, 1, 1), (1, -1, 1), (1, -1, -1)], ids=str)
def test_learns_the_dependence_from_its_start(signs):
    truth, signs = ConvolutionKernel(3).double(), torch.tensor(signs)
    truth.shared_scale, truth.private_scale = signs, 0.3
    x = stacked((15 * torch.rand(3, 30)).tolist())
    y = torch.linalg.cholesky(truth(x).to_dense().detach() + 0.01 * torch.eye(90))
    y = y @ torch.randn(90, dtype=x.dtype)
    model = ExactModel(x, y, ConvolutionKernel(3)).double()
    mll = gpytorch.ExactMarginalLogLikelihood(model.likelihood, model)
    optimizer = torch.optim.Adam(model.parameters(), lr=0.1)
    for _ in range(80):
        optimizer.zero_grad()
        (-mll(model(x), y)).backward()
        optimizer.step()
    covariance = model.kernel(stacked([[0.0]] * 3)).to_dense()
    scales = covariance.diagonal().sqrt()
    assert (covariance / scales.outer(scales) * signs.outer(signs)).min() > 0.6  # truly 0.92


def test_learned_inducing_points_keep_their_output():
    x = stacked(torch.rand(2, 5).tolist())
    model = VariationalModel(x, ConvolutionKernel(2)).double()
    elbo = gpytorch.mlls.VariationalELBO(model.likelihood, model, len(x))
    optimizer = torch.optim.Adam(model.parameters(), lr=0.1)
    for _ in range(3):
        optimizer.zero_grad()
        (-elbo(model(x), x.sum(-1))).backward()
        optimizer.step()
    moved = model.variational_strategy.inducing_points != x
    assert moved.any(0).tolist() == [True, False]


def test_priors_reach_the_loss_and_can_be_sampled():
    gamma, normal = GammaPrior(2.0, 3.0), NormalPrior(0.0, 2.0)
    kernel = ConvolutionKernel(
        2, lags=True, lengthscale_prior=gamma, shared_scale_prior=normal, lag_prior=normal
    )
    kernel = pickle.loads(pickle.dumps(kernel))
    before = kernel.private_lengthscale
    kernel.sample_from_prior("private_lengthscale_prior")
    assert (kernel.private_lengthscale != before).all()

    x, y = stacked([[0.0, 1.0], [0.5]]).float(), torch.randn(3)
    model = ExactModel(x, y, kernel)
    with_priors = 3 * gpytorch.ExactMarginalLogLikelihood(model.likelihood, model)(model(x), y)
    expected = (
        gamma.log_prob(torch.cat([kernel.shared_lengthscale, kernel.private_lengthscale])).sum()
        + normal.log_prob(torch.cat([kernel.shared_scale, kernel.lag[0]])).sum()
    )
    assert_close(with_priors - model.likelihood(model(x)).log_prob(y), expected)


def test_constraints_hold_from_the_start():
    kernel = ConvolutionKernel(
        2,
        lags=True,
        lengthscale_constraint=Interval(10.0, 20.0),
        private_lengthscale_constraint=GreaterThan(0.1),
        lag_constraint=Interval(0.0, 4.0),
    )
    assert_close(kernel.shared_lengthscale, torch.full((2, 1), 15.0))
    assert_close(kernel.private_lengthscale, torch.full((2, 1), 0.7))
    assert_close(kernel.lag, torch.full((1, 1), 2.0))
    kernel.initialize(shared_lengthscale=torch.tensor([11.0, 12.0]))
    assert_close(kernel.shared_lengthscale, torch.tensor([[11.0], [12.0]]))
    with pytest.raises(ValueError, match=r"shared_lengthscale .* within Interval.* got 25"):
        kernel.shared_lengthscale = 25


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("shared_lengthscale", [1, -2], "shared_lengthscale .* got -2"),
        ("private_lengthscale", 0, "private_lengthscale .* got 0"),
        ("private_scale", -1, "private_scale .* got -1"),
        ("shared_scale", math.nan, "shared_scale must be finite, but got nan"),
        ("shared_scale", [1, 2, 3], r"shape \(2,\), which \(3,\)"),
        ("lag", 1, "lags=True"),
    ],
)
def test_bad_values_are_named(name, value, message):
    with pytest.raises(ValueError, match=message):
        setattr(ConvolutionKernel(2), name, value)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"num_outputs": 0}, "num_outputs .* not 0"),
        ({"num_dims": 1.5}, r"num_dims .* not 1\.5"),
        ({"ard_num_dims": 3}, "ard_num_dims .* not 3"),
        ({"lag_prior": NormalPrior(0.0, 1.0)}, "lags=True"),
        ({"shared_scale_prior": 2.0}, r"shared_scale_prior .* not 2\.0"),
    ],
)
def test_bad_settings_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ConvolutionKernel(**{"num_outputs": 2, **options})


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ([0.0, 2.0], r"index, 0 to 1, but got 2\.0"),
        ([0.0, -1.0], r"got -1\.0"),
        ([0.0, 0.5], r"got 0\.5"),
        ([math.nan, 0.0], "finite, but got nan"),
        ([0.0, 0.0, 0.0], r"need 2 columns.* \(1, 3\)"),
        ([0, 1], "floating point"),
    ],
)
def test_bad_inputs_are_named(row, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ConvolutionKernel(2)(torch.tensor([row])).to_dense()


class TestCorrelatedConvolution(TestConvolution):
    def make_kernel(self, num_dims, **kwargs):
        kernel = super().make_kernel(num_dims, correlated=True, **kwargs)
        kernel.shared_correlation = [[1, 0.5, -0.3], [0.5, 1, 0.4], [-0.3, 0.4, 1]]
        return kernel


def test_shared_correlation_is_set_and_checked():
    kernel = ConvolutionKernel(3, correlated=True).double()
    assert_close(kernel.shared_correlation, torch.eye(3).double())
    kernel.shared_correlation = wanted = 1.4 * torch.eye(3).double() - 0.4
    assert_close(kernel.shared_correlation, wanted)
    for bad in (2 * wanted, 1.6 * torch.eye(3) - 0.6, wanted.tril(), torch.eye(2)):
        with pytest.raises(ValueError, match="shared_correlation"):
            kernel.shared_correlation = bad
    with pytest.raises(ValueError, match="correlated=True"):
        ConvolutionKernel(3).shared_correlation = wanted


def test_correlated_noises_give_gpfdas_form(reference):
    for case in reference("kernels")["multi_output"]:
        v0, v1, a0, a1 = (
            torch.tensor(case["params"][key], dtype=torch.float64)
            for key in ("v0", "v1", "a0", "a1")
        )
        kernel = ConvolutionKernel(3, correlated=True).double()
        kernel.shared_scale, kernel.private_scale = v0 / a0**0.25, v1.abs() / a1**0.25
        kernel.shared_lengthscale, kernel.private_lengthscale = (2 / a0).sqrt(), (2 / a1).sqrt()
        kernel.shared_correlation = torch.full((3, 3), 0.5).double().sqrt().fill_diagonal_(1)
        found = kernel(stacked(case["x1"]), stacked(case["x2"])).to_dense()
        assert_close(found, torch.tensor(case["K12"], dtype=torch.float64))
