"""Draws are linear in their normals, so feeding in the identity gives their covariance exactly."""

import warnings

import gpytorch
import pytest
import torch
from gpytorch import settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import LinearKernel, MaternKernel, RBFKernel, ScaleKernel
from linear_operator.operators import LinearOperator
from linear_operator.utils.warnings import NumericalWarning, PerformanceWarning

from gpfda_torch import kernels
from gpfda_torch.operators.base import guards

WIDTH = 600
NOISE = 0.05


@pytest.fixture(autouse=True)
def few_rows_count_as_many():
    with settings.max_cholesky_size(5), torch.random.fork_rng():
        torch.manual_seed(0)
        yield


def matern(lengthscale=0.5, **kwargs):
    return MaternKernel(1.5, **kwargs).initialize(lengthscale=lengthscale)


def eigenfunctions(t):
    return torch.stack([torch.ones_like(t), torch.sin(3 * t)], -1)


def nystrom(columns, correction="diagonal", **kwargs):
    knots = torch.rand(4, columns, generator=torch.Generator().manual_seed(1))
    return kernels.NystromKernel(matern(**kwargs), knots, correction)


def separable(space=None):
    space = matern(active_dims=[0, 1]) if space is None else space
    return kernels.SeparableKernel(space, matern(0.3, active_dims=[2]))


KERNELS = {
    "separable": separable,
    "three factors": lambda: kernels.SeparableKernel(*(matern(active_dims=[j]) for j in range(3))),
    "separable with knots": lambda: separable(nystrom(2, active_dims=[0, 1])),
    "cpace": lambda: kernels.CPACEKernel(eigenfunctions, [matern(), ScaleKernel(matern(0.2))]),
    "cpace with knots": lambda: kernels.CPACEKernel(eigenfunctions, [nystrom(2), nystrom(2)]),
    "fitc": lambda: nystrom(3),
    "low rank": lambda: nystrom(3, None),
    "sum": lambda: separable() + ScaleKernel(kernels.WhiteKernel()) + LinearKernel(),
}
each_kernel = pytest.mark.parametrize("make", KERNELS.values(), ids=KERNELS)


class GP(gpytorch.models.ExactGP):
    def __init__(self, x, y, kernel):
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood().initialize(noise=NOISE))
        self.kernel = kernel
        self.double()

    def forward(self, x):
        return MultivariateNormal(x.new_zeros(x.shape[:-1]), self.kernel(x))


def grid(*axes):
    return torch.cartesian_prod(*(torch.tensor(axis, dtype=torch.float64) for axis in axes))


def data():
    """Shuffled rows with gaps and a repeat, and test rows that share some of their places."""
    x = grid([0.1, 0.6], [0.2, 0.9], [0.0, 0.3, 0.5, 1.0])[torch.randperm(16)[:14]]
    x = torch.cat([x, x[:1]])
    return x, torch.randn(len(x)).double(), grid([0.1, 0.8], [0.2, 0.4], [0.3, 0.7, 0.8, 0.9])


def root_of_draws(distribution, monkeypatch):
    """Return R such that ``rsample`` gives ``mean + R z``, forbidding dense and Lanczos roots."""
    rows = iter(torch.eye(WIDTH, dtype=torch.float64))

    def randn(shape, **_):
        return torch.stack([next(rows) for _ in range(shape[-2])]).expand(shape)

    with monkeypatch.context() as patch:
        patch.setattr(torch, "randn", randn)
        patch.setattr(LinearOperator, "root_decomposition", None)
        return (distribution.rsample(torch.Size([WIDTH])) - distribution.mean).movedim(0, -1)


def dense_posterior(model, x, z, seen=slice(None)):
    x = x[seen]
    joint = model.kernel(torch.cat([x, z])).to_dense()
    n = len(x)
    train = joint[:n, :n] + model.likelihood.noise * torch.eye(n)
    return joint[n:, n:] - joint[n:, :n] @ torch.linalg.solve(train, joint[:n, n:])


def assert_same(actual, expected, inputs=(), tolerance=1e-7):
    torch.testing.assert_close(actual, expected, atol=tolerance, rtol=0)
    weights = torch.randn_like(expected)
    if inputs:
        ours, theirs = (
            torch.autograd.grad((weights * c).sum(), inputs, materialize_grads=True)
            for c in (actual, expected)
        )
        torch.testing.assert_close(ours, theirs, atol=1e-5, rtol=1e-5)


def trained(model):
    return [parameter for parameter in model.parameters() if parameter.requires_grad]


@each_kernel
@pytest.mark.parametrize("form", ["bare", "times two", "scaled", "noisy"])
def test_prior_draws(make, form, monkeypatch):
    x, y, _ = data()
    model = GP(x, y, ScaleKernel(make()) if form == "scaled" else make())
    expected = model.kernel(x).to_dense()
    with settings.lazily_evaluate_kernels(form != "scaled"):
        prior = model(x)
    if form == "noisy":
        prior, expected = model.likelihood(prior), expected + model.likelihood.noise * torch.eye(15)
    if form == "times two":
        prior, expected = prior * 2, expected * 4
    root = root_of_draws(prior, monkeypatch)
    assert_same(root @ root.mT, expected, trained(model))


@each_kernel
@pytest.mark.parametrize("noisy", [False, True])
def test_posterior_draws(make, noisy, monkeypatch):
    x, y, z = data()
    model = GP(x, y, ScaleKernel(make())).eval()
    with settings.detach_test_caches(False):
        posterior, expected = model(z), dense_posterior(model, x, z)
    if noisy:
        posterior = model.likelihood(posterior)
        expected = expected + model.likelihood.noise * torch.eye(len(z))
    root = root_of_draws(posterior, monkeypatch)
    assert_same(root @ root.mT, expected, trained(model))


@each_kernel
def test_posterior_draws_leave_out_nan_targets(make, monkeypatch):
    x, y, z = data()
    y[[2, 7]] = torch.nan
    model = GP(x, y, make()).eval()
    root = root_of_draws(model(z), monkeypatch)
    assert_same(root @ root.mT, dense_posterior(model, x, z, ~y.isnan()))


@pytest.mark.parametrize("name", ["cpace with knots", "fitc"])
def test_posterior_draws_have_gradients_in_the_test_points(name, monkeypatch):
    x, y, _ = data()
    z = torch.rand(9, 3, dtype=torch.float64, requires_grad=True)
    model = GP(x, y, KERNELS[name]()).eval()
    root = root_of_draws(model(z), monkeypatch)
    assert_same(root @ root.mT, dense_posterior(model, x, z), [z])


@pytest.mark.parametrize("name", ["separable", "cpace", "fitc"])
def test_a_batch_of_scales(name, monkeypatch):
    x, y, z = data()
    kernel = ScaleKernel(KERNELS[name](), batch_shape=torch.Size([2]))
    model = GP(x, y, kernel.initialize(outputscale=torch.tensor([1.0, 3.0]))).eval()
    root = root_of_draws(model(z), monkeypatch)
    assert_same(root @ root.mT, model(z).covariance_matrix)


@each_kernel
@pytest.mark.parametrize("is_posterior", [False, True])
def test_base_samples(make, is_posterior):
    x, y, z = data()
    model = GP(x, y, make()).eval()
    distribution = model(z) if is_posterior else model.forward(z)
    expected = dense_posterior(model, x, z) if is_posterior else model.kernel(z).to_dense()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NumericalWarning)  # A singular dense matrix gets jitter.
        root = distribution.rsample(base_samples=torch.eye(len(z)).double()) - distribution.mean
    assert_same(root.mT @ root, expected)


@pytest.mark.parametrize("name", ["separable", "cpace", "low rank"])
def test_base_samples_keep_the_structure_of_a_prior(name, monkeypatch):
    kernel, (_, _, z) = KERNELS[name]().double(), data()
    monkeypatch.setattr(LinearOperator, "cholesky", None)
    prior = MultivariateNormal(z.new_zeros(len(z)), kernel(z))
    root = prior.rsample(base_samples=torch.eye(len(z)).double())
    assert_same(root.mT @ root, kernel(z).to_dense(), trained(kernel))


@pytest.mark.parametrize(
    "make", [lambda: kernels.KeOpsKernel(matern(), backend="torch"), lambda: nystrom(3, "variance")]
)
def test_without_a_structured_root_draws_are_dense_and_exact(make, monkeypatch):
    x, y, z = data()
    model = GP(x, y, make())
    monkeypatch.setattr(LinearOperator, "_root_decomposition", None)
    monkeypatch.setattr(torch, "randn", lambda *shape, **_: torch.eye(*shape[-2:]).double())
    posterior = model.eval()(z)
    for distribution in (posterior, model.likelihood(posterior)):
        root = distribution.rsample(distribution.event_shape) - distribution.mean
        assert_same(root.mT @ root, distribution.covariance_matrix)


def test_smooth_factors_in_float32():
    kernel = kernels.SeparableKernel(RBFKernel(active_dims=[0]), RBFKernel(active_dims=[1]))
    x = torch.cartesian_prod(torch.linspace(0, 1, 300), torch.linspace(0, 1, 4))
    draws = MultivariateNormal(torch.zeros(len(x)), kernel(x)).sample(torch.Size([2000]))
    assert abs(draws.square().mean() - 1) < 0.1


def test_a_negative_term_is_not_drawn_apart():
    kernel, (x, _, _) = separable().double(), data()
    covariance = (kernel(x).evaluate_kernel() + kernel(x).evaluate_kernel() * -0.5).add_jitter(0.1)
    assert covariance.zero_mean_mvn_samples(2).isfinite().all()


@each_kernel
def test_a_lazy_scale_kernel_warns_of_its_lanczos_root(make):
    x, y, _ = data()
    with pytest.warns(NumericalWarning, match="evaluate_kernel"):
        GP(x, y, ScaleKernel(make()))(x).sample()


@each_kernel
def test_a_dense_likelihood_is_announced(make, monkeypatch):
    x, y, _ = data()
    model = GP(x, y, ScaleKernel(make()))
    monkeypatch.setattr(guards, "_MOST_QUIET_ROWS", 10)
    slow = settings.fast_computations(False, False, False)
    with slow, pytest.warns(PerformanceWarning, match="fast_computations"):
        model.likelihood(model(x)).log_prob(y)


@pytest.mark.parametrize("name", ["separable", "cpace", "fitc"])
def test_what_cannot_fit_is_refused_but_draws_go_on(name, monkeypatch):
    monkeypatch.setattr("gpfda_torch.support.memory.capacity", lambda device: 1e7)
    x = grid(*(torch.linspace(0, 1, n).tolist() for n in (8, 8, 70)))
    model = GP(x, x[:, 0], KERNELS[name]())
    with settings.fast_computations(False, False, False):
        with pytest.raises(MemoryError, match="fast_computations"):
            model.likelihood(model(x)).log_prob(x[:, 0])
        assert model.likelihood(model(x)).sample().isfinite().all()
        posterior = model.likelihood(model.eval()(x + 0.01))
        assert posterior.sample().isfinite().all()
        with pytest.raises(MemoryError, match="base_samples"):
            posterior.sample(base_samples=torch.zeros(len(x)).double())


@pytest.mark.parametrize("name", ["separable", "cpace"])
def test_scattered_rows_are_refused_before_their_matrix_is_formed(name, monkeypatch):
    monkeypatch.setattr("gpfda_torch.support.memory.capacity", lambda device: 1e7)
    forward = MaternKernel.forward

    def only_small(kernel, x1, x2, **params):
        assert len(x1) * len(x2) < 1e6
        return forward(kernel, x1, x2, **params)

    monkeypatch.setattr(MaternKernel, "forward", only_small)
    x = torch.rand(10_001, 3, dtype=torch.float64)
    model = GP(x, x[:, 0], KERNELS[name]())
    with pytest.raises(MemoryError, match="NystromKernel"):
        model.likelihood(model(x)).log_prob(x[:, 0])
    with pytest.raises(MemoryError, match="NystromKernel"):
        model.eval()(x[:2])


def test_the_dense_route_of_a_separable_kernel_is_announced(monkeypatch):
    monkeypatch.setattr(guards, "_MOST_QUIET_ROWS", 10)
    x = torch.rand(40, 3, dtype=torch.float64)
    model = GP(x, x[:, 0], separable())
    with pytest.warns(PerformanceWarning, match="fill little of their grid"):
        model.likelihood(model(x)).log_prob(x[:, 0])
