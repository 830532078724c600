"""NystromKernel alone, in CPACE and in a separable kernel, against dense formulas."""

import copy

import gpytorch
import pytest
import torch
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

from gpfda_torch.kernels import CPACEKernel, NystromKernel, SeparableKernel, WhiteKernel
from gpfda_torch.operators.linalg import chunking
from tests.kernels.contract import ExactModel, KernelContract

CORRECTIONS = [None, "variance", "diagonal"]


def dense(kernel, x1, x2, is_test=False):
    """The covariance by its definition, using only the innermost kernels."""
    if isinstance(kernel, ScaleKernel):
        return kernel.outputscale * dense(kernel.base_kernel, x1, x2, is_test)
    if isinstance(kernel, SeparableKernel):
        return torch.stack([dense(k, x1, x2, is_test) for k in kernel.kernels]).prod(0)
    if isinstance(kernel, CPACEKernel):
        left, right = (kernel.eigenfunctions(x[:, -1]) for x in (x1, x2))
        scores = [dense(k, x1[:, :-1], x2[:, :-1], is_test) for k in kernel.score_kernels]
        return torch.einsum("ik,kij,jk->ij", left, torch.stack(scores), right)
    if not isinstance(kernel, NystromKernel):
        return kernel(x1, x2).to_dense()
    if kernel.active_dims is not None:
        x1, x2 = x1[:, kernel.active_dims], x2[:, kernel.active_dims]
    k, z = kernel.base_kernel.forward, kernel.inducing_points
    if is_test and kernel.correction == "variance":
        return k(x1, x2)
    q = k(x1, z) @ torch.linalg.solve(k(z, z), k(z, x2))
    if kernel.correction == "diagonal":
        return torch.where((x1[:, None] == x2).all(-1), k(x1, x2), q)
    return q


class TestDiagonal(KernelContract):
    correction = "diagonal"

    def make_kernel(self, num_dims, batch_shape=(), **kwargs):
        knots = torch.tensor([[0.1, 0.2], [1.7, 0.4], [0.9, 1.1], [0.3, 1.8], [1.9, 1.6]])
        base = RBFKernel(batch_shape=torch.Size(batch_shape))
        return NystromKernel(base, knots, self.correction, learn_inducing_points=True, **kwargs)

    def dense(self, kernel, x1, x2):
        return dense(kernel, x1, x2)


class TestUncorrected(TestDiagonal):
    correction = None


@pytest.fixture(autouse=True)
def seeded():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield


def rand(*shape):
    return torch.rand(*shape, dtype=torch.float64)


def nystrom(m, d, correction, **kwargs):
    knots = (rand(m, d) + torch.arange(m)[:, None]) / m
    knots[:, -1] = knots[torch.randperm(m), -1]
    return NystromKernel(MaternKernel(nu=1.5, **kwargs), knots, correction, True)


class Waves(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.rates = torch.nn.Parameter(torch.tensor([0.5, 3.0, 7.0]))

    def forward(self, t):
        return torch.cos(t[..., None] * self.rates)


def grid(sites, times):
    return torch.cat([sites.repeat_interleave(len(times), 0), times.repeat(len(sites), 1)], -1)


def make_kernel(name, correction):
    if name == "bare":
        return nystrom(6, 3, correction)
    if name == "scaled":
        return ScaleKernel(nystrom(6, 2, correction, active_dims=[2, 0]))
    if name in ("cpace", "cpace mixed"):
        last = nystrom(3, 2, None) if name == "cpace" else MaternKernel()
        scores = [ScaleKernel(nystrom(5, 2, correction)), nystrom(4, 2, correction), last]
        return ScaleKernel(CPACEKernel(Waves(), scores))
    space, time = MaternKernel(active_dims=[0, 1]), MaternKernel(active_dims=[2])
    if name != "time knots":
        space = ScaleKernel(nystrom(5, 2, correction, active_dims=[0, 1]))
    if name != "space knots":
        time = ScaleKernel(nystrom(3, 1, correction, active_dims=[2]))
    return ScaleKernel(SeparableKernel(space, time))


STRUCTURED = ["bare", "scaled", "cpace", "space knots", "time knots", "both knots"]


def make_problem(name, correction, layout, num_sites=13, num_times=6):
    """A model on shuffled rows, and test points at seen and new sites and times."""
    sites, times = rand(num_sites, 2), rand(num_times, 1)
    x = grid(sites, times)[torch.randperm(num_sites * num_times)]
    if layout == "ragged":
        x = torch.cat([x[: len(x) // 2], x[:4]])
    model = ExactModel(x, rand(len(x)), make_kernel(name, correction))
    if layout == "ragged":
        model.likelihood = FixedNoiseGaussianLikelihood(0.05 + rand(len(x)), True)
    new = grid(torch.cat([sites[:2], rand(2, 2)]), torch.cat([times[:2], rand(1, 1)]))
    return model.double(), torch.cat([new, x[:2]])


def noisy_covariance(model):
    (x,), likelihood = model.train_inputs, model.likelihood
    return dense(model.kernel, x, x) + likelihood.noise.expand(len(x)).diag()


def log_likelihood(model):
    return model.likelihood(model(*model.train_inputs)).log_prob(model.train_targets)


def dense_posterior(model, new, rows=slice(None)):
    cross = dense(model.kernel, new, model.train_inputs[0][rows])
    gain = torch.linalg.solve(noisy_covariance(model)[rows][:, rows], cross.mT).mT
    return gain @ model.train_targets[rows], dense(model.kernel, new, new, True) - gain @ cross.mT


def assert_same_gradients(actual, expected, inputs):
    assert_close(actual, expected)
    gradients = (torch.autograd.grad(v, inputs, materialize_grads=True) for v in (actual, expected))
    assert_close(*gradients, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("layout", ["full", "ragged"])
@pytest.mark.parametrize("correction", CORRECTIONS)
@pytest.mark.parametrize("name", [*STRUCTURED, "cpace mixed"])
def test_likelihood_and_predictions_equal_dense(name, correction, layout, monkeypatch):
    monkeypatch.setattr(chunking, "_CHUNK_ENTRIES", 100)
    model, new = make_problem(name, correction, layout)
    y = model.train_targets
    expected = torch.distributions.MultivariateNormal(0 * y, noisy_covariance(model)).log_prob(y)
    assert_same_gradients(log_likelihood(model), expected, list(model.parameters()))

    with torch.no_grad():
        prediction, (mean, covariance) = model.eval()(new), dense_posterior(model, new)
        assert_close(prediction.mean, mean)
        assert_close(prediction.variance, covariance.diagonal())
        assert_close(prediction.covariance_matrix, covariance)
        assert_close(prediction.lazy_covariance_matrix @ mean, covariance @ mean)
        assert_close(prediction[2:5].variance, covariance.diagonal()[2:5])


@pytest.mark.parametrize("layout", ["full", "ragged"])
@pytest.mark.parametrize("correction", CORRECTIONS)
@pytest.mark.parametrize("name", ["scaled", "cpace", "both knots"])
def test_gradients_of_predictions(name, correction, layout):
    model, _ = make_problem(name, correction, layout)
    new = rand(4, 3).requires_grad_()
    for detach, inputs in ((True, [new]), (False, [new, *model.parameters()])):
        with gpytorch.settings.detach_test_caches(detach):
            prediction = model.train().eval()(new)
            actual = prediction.mean.sum() + prediction.variance.sum()
        mean, covariance = dense_posterior(model, new)
        assert_same_gradients(actual, mean.sum() + covariance.trace(), inputs)


@pytest.mark.parametrize("name", STRUCTURED)
def test_nan_targets_are_left_out_of_predictions(name):
    model, new = make_problem(name, "diagonal", "full")
    model.train_targets[:5] = torch.nan
    with torch.no_grad():
        prediction = model.eval()(new)
        mean, covariance = dense_posterior(model, new, slice(5, None))
    assert_close(prediction.mean, mean)
    assert_close(prediction.variance, covariance.diagonal())


@pytest.mark.parametrize("layout", ["full", "ragged"])
@pytest.mark.parametrize("correction", CORRECTIONS)
@pytest.mark.parametrize("name", ["bare", "cpace", "both knots"])
def test_a_batch_equals_its_members(name, correction, layout):
    single, new = make_problem(name, correction, layout)
    (x,), y = single.train_inputs, single.train_targets
    batch = copy.deepcopy(single)
    batch.set_train_data(torch.stack([x / 2, x]), torch.stack([-y, y]), strict=False)
    assert_close(log_likelihood(batch)[1], log_likelihood(single))
    log_likelihood(batch)[1].backward()
    log_likelihood(single).backward()
    assert_close(*([p.grad for p in model.parameters()] for model in (batch, single)))
    with torch.no_grad():
        actual, expected = batch.eval()(torch.stack([new / 2, new])), single.eval()(new)
        assert_close(actual.mean[1], expected.mean)
        assert_close(actual.variance[1], expected.variance)


class LargestTensor(TorchDispatchMode):
    entries = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor):
            stored = result.untyped_storage().nbytes() // result.element_size()
            self.entries = max(self.entries, stored)
        return result


@pytest.mark.parametrize("layout", ["full", "ragged"])
@pytest.mark.parametrize("correction", CORRECTIONS)
@pytest.mark.parametrize("name", ["scaled", "cpace", "space knots", "both knots"])
def test_nothing_is_quadratic_or_iterative(name, correction, layout, monkeypatch):
    monkeypatch.setattr("linear_operator.utils.linear_cg", pytest.fail)
    monkeypatch.setattr("gpfda_torch.operators.separable.system.IterativeSolver", pytest.fail)
    model, _ = make_problem(name, correction, layout, num_sites=1500, num_times=4)
    with LargestTensor() as largest:
        log_likelihood(model).backward()
        with torch.no_grad():
            variance = model.eval()(grid(rand(1500, 2), rand(2, 1))).variance
    assert (variance > 0).all()
    assert largest.entries < 1500**2 / 10


@pytest.mark.parametrize("correction", CORRECTIONS)
def test_float32_with_repeated_inducing_points(correction):
    x = torch.linspace(0, 1, 900)
    kernel = ScaleKernel(NystromKernel(RBFKernel(), x[::30].repeat(2), correction))
    model = ExactModel(x, (3 * x).sin(), kernel)
    model.likelihood.noise = 1e-3
    assert log_likelihood(model).isfinite()
    with torch.no_grad():
        prediction = model.eval()(x[1::7])
    assert_close(prediction.mean, (3 * x[1::7]).sin(), atol=0.01, rtol=0)
    assert (prediction.lazy_covariance_matrix.diagonal() >= 0).all()


def test_the_diagonal_correction_keeps_a_white_kernel():
    x = rand(5, 2)[[0, 1, 1, 2, 3]]
    kernel = NystromKernel(WhiteKernel(), x[:1]).double()
    assert_close(kernel(x).to_dense(), WhiteKernel()(x).to_dense())


def test_inducing_points_are_copied_and_fixed_by_default():
    points = torch.rand(4, 3)
    kernel = NystromKernel(RBFKernel(active_dims=[2, 0]), points)
    assert_close(kernel.inducing_points, points[:, [2, 0]])
    assert not kernel.inducing_points.requires_grad
    assert NystromKernel(RBFKernel(), points).inducing_points.data_ptr() != points.data_ptr()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda z: NystromKernel(RBFKernel, z), "GPyTorch kernel"),
        (lambda z: NystromKernel(RBFKernel(), z, "fitc"), "not 'fitc'"),
        (lambda z: NystromKernel(RBFKernel(), z[:0]), r"not \(0, 2\)"),
        (lambda z: NystromKernel(RBFKernel(), z / 0), "NaN or infinity"),
        (lambda z: NystromKernel(RBFKernel(active_dims=[0]), z, active_dims=[0]), "not both"),
        (lambda z: NystromKernel(RBFKernel(), z)(z[:, :1]).to_dense(), "have 2 columns"),
        (lambda z: NystromKernel(RBFKernel(), z)(z / 0).to_dense(), "Drop those rows"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make(torch.ones(3, 2))
