"""GibbsKernel, NonstationaryKernel and VaryingScaleKernel."""

import math

import gpytorch
import pytest
import torch
from gpytorch.kernels import MaternKernel, MultitaskKernel, RBFKernel, ScaleKernel
from torch.testing import assert_close

from gpfda_torch.kernels.gibbs import GibbsKernel
from gpfda_torch.kernels.nonstationary import NonstationaryKernel
from gpfda_torch.kernels.varying_scale import VaryingScaleKernel
from tests.kernels.contract import KernelContract


class Lengthscales(torch.nn.Linear):
    def forward(self, x):
        return super().forward(x).tanh().exp()


class Scale(torch.nn.Linear):
    def __init__(self, num_dims):
        super().__init__(num_dims, 1)

    def forward(self, x):
        return 1.5 + super().forward(x).sin()[..., 0]


class Matrices(torch.nn.Linear):
    def __init__(self, num_dims):
        super().__init__(num_dims, num_dims**2)

    def forward(self, x):
        root = super().forward(x).unflatten(-1, (x.size(-1), x.size(-1)))
        return root @ root.mT + 0.3 * torch.eye(x.size(-1), device=x.device)


@pytest.fixture(autouse=True)
def _seeded():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield


def points(*shape):
    return torch.rand(*shape, dtype=torch.float64) * 2


def paciorek(x1, x2, sigma1, sigma2, correlation):
    """With a determinant and a solve for every pair."""
    mean, step = (sigma1[:, None] + sigma2[None]) / 2, x1[:, None] - x2[None]
    distance = (step * torch.linalg.solve(mean, step[..., None])[..., 0]).sum(-1).sqrt()
    determinants = sigma1.det()[:, None] * sigma2.det()[None]
    return determinants**0.25 / mean.det().sqrt() * correlation(distance)


def matern32(r):
    return (1 + math.sqrt(3) * r) * torch.exp(-math.sqrt(3) * r)


def identity(x):
    return torch.diag_embed(torch.ones_like(x))


class TestGibbs(KernelContract):
    def make_kernel(self, num_dims, **kwargs):
        return GibbsKernel(Lengthscales(num_dims, num_dims), **kwargs)

    def dense(self, kernel, x1, x2):
        sigmas = (torch.diag_embed(2 * kernel.lengthscale_fn(x) ** 2) for x in (x1, x2))
        return paciorek(x1, x2, *sigmas, lambda r: torch.exp(-(r**2)))


class TestNonstationary(KernelContract):
    def make_kernel(self, num_dims, **kwargs):
        return NonstationaryKernel(Matrices(num_dims), Scale(num_dims), **kwargs)

    def dense(self, kernel, x1, x2):
        unit = paciorek(x1, x2, kernel.covariance_fn(x1), kernel.covariance_fn(x2), matern32)
        return kernel.scale_fn(x1).outer(kernel.scale_fn(x2)) * unit


class TestVaryingScale(KernelContract):
    def make_kernel(self, num_dims, batch_shape=torch.Size(), **kwargs):  # noqa: B008
        return VaryingScaleKernel(RBFKernel(batch_shape=batch_shape), Scale(num_dims), **kwargs)

    def dense(self, kernel, x1, x2):
        steps = (x1[:, None] - x2[None]) / kernel.base_kernel.lengthscale
        return kernel.scale_fn(x1).outer(kernel.scale_fn(x2)) * (-steps.square().sum(-1) / 2).exp()


@pytest.mark.parametrize("index", range(10))
def test_agrees_with_the_r_package(index, reference):
    case = reference("kernels")["nonstationary"][index]
    x1, x2, sd1, sd2, a1, a2, k11, k12 = (
        torch.tensor(case[key], dtype=torch.float64)
        for key in ("x1", "x2", "sd1", "sd2", "A1", "A2", "K11", "K12")
    )
    if case["settings"]["corrModel"] == "matern":
        options = {"nu": case["settings"]["nu"]}
        factor = 2 * options["nu"]  # which that package leaves out of its Matérn
    else:
        options = {"correlation": "powered_exponential", "gamma": case["settings"]["gamma"]}
        factor = 1
    kernel = NonstationaryKernel(
        lambda x: factor * (a1 if x.equal(x1) else a2).inverse(),
        lambda x: sd1 if x.equal(x1) else sd2,
        **options,
    )
    assert_close(kernel(x1).to_dense(), k11, rtol=0, atol=1e-8)
    assert_close(kernel(x1, x2).to_dense(), k12, rtol=0, atol=1e-8)


@pytest.mark.parametrize("num_dims", [1, 2, 3, 4, 7])
def test_any_dimension_in_values_and_gradients(num_dims):
    field = Matrices(num_dims).double()
    x1, x2 = points(6, num_dims).requires_grad_(), points(5, num_dims)
    kernel = NonstationaryKernel(field, correlation="powered_exponential", gamma=1.3)
    actual = kernel(x1, x2).to_dense()
    expected = paciorek(x1, x2, field(x1), field(x2), lambda r: torch.exp(-(r**1.3)))
    assert_close(actual, expected, rtol=1e-10, atol=1e-12)
    leaves, weights = [x1, *field.parameters()], torch.randn_like(actual)
    assert_close(*(torch.autograd.grad(k, leaves, weights) for k in (actual, expected)))


@pytest.mark.parametrize("num_dims", [1, 2, 3])
def test_no_matrix_is_factorised_or_inverted(num_dims):
    kernel = NonstationaryKernel(Matrices(num_dims)).double()
    with torch.autograd.profiler.profile() as profile:
        kernel(points(5, num_dims)).to_dense().sum().backward()
    names = {event.name for event in profile.function_events}
    assert "aten::exp" in names
    assert not [name for name in names if "linalg" in name or "cholesky" in name]


@pytest.mark.parametrize(
    "options",
    [{"nu": 0.5}, {"nu": 0.8}, {"correlation": "powered_exponential", "gamma": 0.7}],
    ids=str,
)
def test_rough_correlations_have_gradients_at_zero_distance(options):
    kernel = NonstationaryKernel(Matrices(2), **options).double()
    x = torch.tensor([[0, 0], [0, 0], [1, 2]], dtype=torch.float64)
    assert torch.autograd.gradcheck(lambda *_: kernel(x).to_dense(), list(kernel.parameters()))


@pytest.mark.parametrize("columns", [1, 2])
def test_constant_functions_give_gpytorchs_kernels(columns):
    x, lengthscale = points(6, 2), torch.tensor([0.5, 2.0], dtype=torch.float64)[:columns]
    rbf, matern = (kind(ard_num_dims=2).double() for kind in (RBFKernel, MaternKernel))
    rbf.lengthscale = matern.lengthscale = lengthscale
    gibbs = GibbsKernel(lambda x: lengthscale.expand(len(x), columns))
    general = NonstationaryKernel(lambda x: identity(x) * lengthscale**2, nu=2.5)
    assert_close(gibbs(x).to_dense(), rbf(x).to_dense())
    assert_close(general(x).to_dense(), matern(x).to_dense())


def test_a_mixture_is_a_sum():
    terms = [GibbsKernel(torch.sigmoid), GibbsKernel(lambda x: torch.sigmoid(-x))]
    x = points(5, 1)
    expected = sum(TestGibbs().dense(term, x, x) for term in terms)
    assert_close((terms[0] + terms[1])(x).to_dense(), expected)


@pytest.mark.parametrize(("offset", "unit"), [(4e6, 1), (0, 1e8), (0, 1e-8)])
def test_float32_copes_with_large_offsets_and_any_units(offset, unit):
    steps = torch.randint(4, (8, 3)).float()

    def covariances(offset, unit):
        def lengthscales(x):
            return unit + (x - offset)

        x = offset + unit * steps
        general = NonstationaryKernel(lambda x: torch.diag_embed(lengthscales(x) ** 2))
        return [kernel(x).to_dense() for kernel in (GibbsKernel(lengthscales), general)]

    assert_close(covariances(offset, unit), covariances(0, 1))


@pytest.mark.parametrize(
    "make",
    [
        lambda a, **kwargs: GibbsKernel(lambda x: a[..., None, None] + x, **kwargs),
        lambda a, **kwargs: NonstationaryKernel(
            lambda x: torch.diag_embed(a[..., None, None] + x), **kwargs
        ),
        lambda a, **kwargs: VaryingScaleKernel(
            RBFKernel(**kwargs).double(), lambda x: a[..., None] + x[..., 0]
        ),
    ],
    ids=["gibbs", "nonstationary", "varying scale"],
)
def test_a_function_may_return_the_kernels_batch(make):
    offsets, x = 1 + points(3), points(3, 2)
    kernel = make(offsets, batch_shape=torch.Size([3]))
    expected = torch.stack([make(offset)(x).to_dense() for offset in offsets])
    assert_close(kernel(x).to_dense(), expected)
    assert_close(kernel(x, diag=True), expected.diagonal(dim1=-2, dim2=-1))
    with pytest.raises(ValueError, match="batch_shape"):
        make(offsets)(x).to_dense()


def test_the_scale_may_follow_a_covariate():
    x, base = points(5, 2), ScaleKernel(RBFKernel(active_dims=[0])).double()
    kernel = VaryingScaleKernel(base, lambda x: x[..., 1])
    assert_close(kernel(x).to_dense(), x[:, 1].outer(x[:, 1]) * base(x).to_dense())


def test_functions_see_the_covariates_that_active_dims_selects():
    x1, x2 = points(5, 4), points(4, 4)
    kernel = NonstationaryKernel(
        lambda x: torch.diag_embed(1 + x[..., 1:]),
        lambda x: x[..., 2],
        num_dims=2,
        active_dims=[3, 0, 1],
    )
    sigmas = (torch.diag_embed(1 + x[:, [0, 1]]) for x in (x1, x2))
    unit = paciorek(x1[:, [3, 0]], x2[:, [3, 0]], *sigmas, matern32)
    assert_close(kernel(x1, x2).to_dense(), x1[:, 1].outer(x2[:, 1]) * unit)


def test_the_scale_applies_to_every_task():
    x, base = points(3, 1), MultitaskKernel(RBFKernel(), num_tasks=2).double()
    scale = x[[0, 0, 1, 1, 2, 2], 0]
    kernel = VaryingScaleKernel(base, lambda x: x[..., 0])
    assert_close(kernel(x).to_dense(), scale.outer(scale) * base(x).to_dense())


def constant(matrix):
    return lambda x: torch.tensor(matrix).expand(len(x), 2, 2)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: GibbsKernel(lambda x: 0 * x - 2), r"positive values, but got -2\.0"),
        (lambda: GibbsKernel(lambda x: 0 * x), r"positive values, but got 0\.0"),
        (lambda: GibbsKernel(lambda x: x * math.inf), "finite values, but got inf"),
        (lambda: GibbsKernel(lambda x: x[..., 0]), r"\(4,\) instead of \(4, 2\) or \(4, 1\)"),
        (lambda: GibbsKernel(lambda x: x.numpy()), "lengthscale_fn must return a tensor"),
        (lambda: GibbsKernel(0.5), r"lengthscale_fn must be a function .* 0\.5"),
        (lambda: GibbsKernel(torch.exp, num_dims=0), "num_dims .* 0"),
        (lambda: GibbsKernel(torch.exp, num_dims=3), "num_dims is 3, .* 2 columns"),
        (lambda: GibbsKernel(torch.exp, num_dims=1), r"\(4, 2\) instead of \(4, 1\)"),
        (lambda: NonstationaryKernel(identity, num_dims=1.5), r"num_dims .* 1\.5"),
        (lambda: NonstationaryKernel(identity, num_dims=3), "num_dims is 3, .* 2 columns"),
        (lambda: NonstationaryKernel(lambda x: x), r"\(4, 2\) instead of \(4, 2, 2\)"),
        (lambda: NonstationaryKernel(constant([[1, 2], [2, 1]])), r"definite .* \[\[1.0, 2.0\]"),
        (lambda: NonstationaryKernel(constant([[0, 0], [0, 1]])), "positive definite"),
        (lambda: NonstationaryKernel(constant([[2, 0], [1, 2]])), r"symmetric .* \[\[2.0, 0.0\]"),
        (lambda: NonstationaryKernel(identity, lambda x: x[..., :1]), r"scale_fn .* \(4, 1\)"),
        (lambda: NonstationaryKernel(identity, correlation="rbf"), "not 'rbf'"),
        (lambda: NonstationaryKernel(identity, nu=-1), "nu .* -1"),
        (lambda: NonstationaryKernel(identity, gamma=2.5), r"gamma .* 2\.5"),
        (lambda: VaryingScaleKernel(RBFKernel(), lambda x: x[..., :1]), r"\(4, 1\) instead of"),
        (lambda: VaryingScaleKernel(RBFKernel(), lambda x: (-x[..., 0]).log()), "got nan"),
        (lambda: VaryingScaleKernel(torch.exp, RBFKernel()), "base_kernel must be"),
    ],
)
def test_errors_name_the_cause(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()(points(4, 2)).to_dense()


def test_bad_inputs_are_not_blamed_on_the_function():
    kernel = GibbsKernel(torch.exp)
    with pytest.raises(TypeError, match=r"floating point, not torch\.int64"):
        kernel(torch.arange(3)).to_dense()
    with pytest.raises(ValueError, match="inputs must be finite, but got nan"):
        kernel(torch.tensor([0, math.nan])).to_dense()


def test_no_value_is_read_back_when_debugging_is_off():
    # Tensors on the meta device have no values to read.
    x = torch.empty(4, 2, device="meta")
    with gpytorch.settings.debug(False):
        for kernel in (GibbsKernel(torch.exp), NonstationaryKernel(identity)):
            assert kernel(x).to_dense().shape == (4, 4)
