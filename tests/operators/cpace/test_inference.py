"""CPACEKernel in stock GPyTorch models, against the same model written out in dense float64."""

import contextlib
import copy
import math
import pickle
import runpy
import sys
from pathlib import Path
from unittest import mock

import gpytorch
import pytest
import torch
from gpytorch import settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import AdditiveKernel, LinearKernel, MaternKernel, RBFKernel, ScaleKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from linear_operator import to_linear_operator
from linear_operator.utils.warnings import NumericalWarning
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from gpfda_torch.kernels import CPACEKernel
from gpfda_torch.operators.linalg import cholesky, chunking

ROOT = Path(__file__).parents[3]
RAGGED = (1, 2, 3, 6, 1, 9, 2, 5)  # Readings at each site, against three components.


@pytest.fixture(autouse=True)
def _seeded_and_without_iterative_solvers():
    with (
        torch.random.fork_rng(),
        mock.patch("linear_operator.utils.linear_cg", side_effect=AssertionError("CG ran")),
        mock.patch(
            "linear_operator.utils.lanczos.lanczos_tridiag",
            side_effect=AssertionError("Lanczos ran"),
        ),
    ):
        torch.manual_seed(0)
        yield


@pytest.fixture(params=["whole", "in_pieces"])
def _either_size(request, monkeypatch):
    """Also send small problems down the routes that large ones take."""
    if request.param == "whole":
        yield
        return
    monkeypatch.setattr(chunking, "_CHUNK_ENTRIES", 150)
    monkeypatch.setattr(cholesky, "_PANEL_ROWS", 7)
    with settings.max_eager_kernel_size(0), settings.max_cholesky_size(0):
        yield


class Waves(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.frequency = torch.nn.Parameter(torch.tensor([0.4, 1.1, 2.3]))
        self.phase = torch.nn.Parameter(torch.tensor([0.1, 0.8, -0.5]))

    def forward(self, t):
        return torch.cos(t.unsqueeze(-1) * self.frequency + self.phase)


def cpace(batch=()):
    batch = torch.Size(batch)
    bases = [RBFKernel(batch_shape=batch), MaternKernel(1.5), RBFKernel(ard_num_dims=2)]
    kernel = CPACEKernel(Waves(), [ScaleKernel(base) for base in bases])
    for parameter in kernel.score_kernels.parameters():
        torch.nn.init.normal_(parameter, std=0.3)
    return kernel


class Model(gpytorch.models.ExactGP):
    def __init__(self, x, y, kernel=None, likelihood=None):
        super().__init__(x, y, likelihood or GaussianLikelihood())
        self.mean_module = gpytorch.means.ConstantMean()
        self.mean_module.constant = 0.3
        self.covar_module = ScaleKernel(cpace()) if kernel is None else kernel
        self.to(x)

    def forward(self, x):
        return MultivariateNormal(self.mean_module(x), self.covar_module(x))

    def log_likelihood(self):
        mll = gpytorch.mlls.ExactMarginalLogLikelihood(self.likelihood, self)
        return mll(self.train()(*self.train_inputs), self.train_targets)


def readings(counts=RAGGED, sites=None):
    """Rows in random order, with `counts[i]` random times at site i, and targets."""
    counts = torch.as_tensor(counts)
    sites = 3 * torch.rand(len(counts), 2, dtype=torch.float64) if sites is None else sites
    sites = sites.repeat_interleave(counts, dim=0)
    x = torch.column_stack([sites, 4 * torch.rand_like(sites[:, 0])])[torch.randperm(len(sites))]
    return x, x.sum(-1).sin() + 0.3 * torch.randn_like(x[:, 0])


def seen_and_new(x, per_site):
    sites = torch.cat([x[:3, :2], 3 * torch.rand_like(x[:3, :2])])
    return readings([per_site] * len(sites), sites)[0]


def dense_kernel(kernel, x1, x2):
    """Every kernel's formula, entry by entry, using the modules only for their parameters."""
    if isinstance(kernel, ScaleKernel):
        return kernel.outputscale[..., None, None] * dense_kernel(kernel.base_kernel, x1, x2)
    if isinstance(kernel, AdditiveKernel):
        return sum(dense_kernel(term, x1, x2) for term in kernel.kernels)
    if isinstance(kernel, LinearKernel):
        return kernel.variance * x1 @ x2.mT
    if isinstance(kernel, CPACEKernel):
        left, right = kernel.eigenfunctions(x1[..., -1]), kernel.eigenfunctions(x2[..., -1])
        return sum(
            left[..., :, None, k]
            * dense_kernel(a, x1[..., :-1], x2[..., :-1])
            * right[..., None, :, k]
            for k, a in enumerate(kernel.score_kernels)
        )
    steps = (x1[..., :, None, :] - x2[..., None, :, :]) / kernel.lengthscale.unsqueeze(-2)
    if isinstance(kernel, RBFKernel):
        return torch.exp(-steps.square().sum(-1) / 2)
    r = math.sqrt(3) * steps.norm(dim=-1)
    return (1 + r) * torch.exp(-r)


def dense_prior(model):
    (x,), y = model.train_inputs, model.train_targets
    noise = torch.diag_embed(model.likelihood.noise * x.new_ones(x.size(-2)))
    return dense_kernel(model.covar_module, x, x) + noise, y - model.mean_module.constant


def dense_log_likelihood(model):
    covariance, residual = dense_prior(model)
    normal = torch.distributions.MultivariateNormal(torch.zeros_like(residual), covariance)
    return normal.log_prob(residual) / residual.size(-1)


def dense_prediction(model, x_new):
    covariance, residual = dense_prior(model)
    cross = dense_kernel(model.covar_module, model.train_inputs[0], x_new)
    gain = torch.cholesky_solve(cross, torch.linalg.cholesky(covariance)).mT
    mean = model.mean_module.constant + (gain @ residual.unsqueeze(-1)).squeeze(-1)
    return mean, dense_kernel(model.covar_module, x_new, x_new) - gain @ cross


def assert_close(actual, expected, tolerance=1e-8):
    torch.testing.assert_close(actual, expected, rtol=tolerance, atol=tolerance, check_dtype=False)


def with_gradients(value, inputs):
    weights = torch.linspace(1, 2, value.numel(), dtype=value.dtype, device=value.device)
    return value, *torch.autograd.grad(value.flatten() @ weights, list(inputs), retain_graph=True)


def check_likelihood(model, tolerance=1e-8):
    reference = copy.deepcopy(model).double()
    assert_close(
        with_gradients(model.log_likelihood(), model.parameters()),
        with_gradients(dense_log_likelihood(reference), reference.parameters()),
        tolerance,
    )


def check_prediction(model, x_new, tolerance=1e-8):
    prediction = model.eval()(x_new)
    mean, covariance = dense_prediction(copy.deepcopy(model).double(), x_new.double())
    assert prediction.mean.dtype == prediction.variance.dtype == x_new.dtype
    assert_close(prediction.mean, mean, tolerance)
    variance = covariance.diagonal(dim1=-2, dim2=-1)
    assert_close(prediction.variance, variance.expand_as(mean), tolerance)
    assert_close(*torch.broadcast_tensors(prediction.covariance_matrix, covariance), tolerance)


def check(model, tolerance=1e-8):
    check_likelihood(model, tolerance)
    x = model.train_inputs[0].flatten(end_dim=-2)
    for per_site in (1, 5):  # Variances are found row by row, then site by site.
        check_prediction(model, seen_and_new(x, per_site), tolerance)


@contextlib.contextmanager
def factorised_sizes():
    sizes = []
    with mock.patch("torch.linalg.cholesky_ex", wraps=torch.linalg.cholesky_ex) as spy:
        yield sizes
    sizes.extend(call.args[0].size(-1) for call in spy.call_args_list)


class LargestTensor(TorchDispatchMode):
    entries = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        sizes = [leaf.numel() for leaf in tree_leaves(result) if isinstance(leaf, torch.Tensor)]
        self.entries = max([self.entries, *sizes])
        return result


@pytest.mark.usefixtures("_either_size")
class TestEqualsDense:
    @pytest.mark.parametrize("counts", [RAGGED, (1,) * 12, (15,), (1,)], ids=str)
    @pytest.mark.parametrize("scaled", [False, True])
    def test_any_number_of_readings(self, counts, scaled):
        check(Model(*readings(counts), ScaleKernel(cpace()) if scaled else cpace()))

    def test_known_errors_per_observation(self):
        x, y = readings()
        noise = 0.01 + torch.rand_like(y)
        likelihood = FixedNoiseGaussianLikelihood(noise, learn_additional_noise=True)
        model = Model(x, y, likelihood=likelihood)
        check(model)
        check_prediction(model, x + 0.1)  # As many test points as errors.

    def test_repeated_rows(self):
        x, y = readings()
        check(Model(x.repeat(3, 1), torch.cat([y, y + 0.5, -y])))

    def test_singular_score_covariances(self):
        model = Model(*readings(), cpace())
        for kernel in model.covar_module.score_kernels:
            kernel.base_kernel.raw_lengthscale.data.fill_(1e9)
        check(model)

    @pytest.mark.parametrize("gap", [0, 1e-15, 1e-8])
    def test_collinear_eigenfunctions(self, gap):
        model = Model(*readings(), cpace())
        for parameter in model.covar_module.eigenfunctions.parameters():
            parameter.data[1] = parameter.data[0] + gap
        check(model)

    @pytest.mark.parametrize("support", [2.0, -1.0])
    def test_eigenfunctions_that_vanish(self, support):
        kernel = cpace()
        kernel.eigenfunctions.register_forward_hook(
            lambda _, args, values: values * (args[0] < support).unsqueeze(-1)
        )
        model = Model(*readings(), kernel)
        with settings.min_variance(double_value=0):
            check(model)

    @pytest.mark.parametrize(
        "setting",
        [
            lambda: settings.fast_computations(False, False, False),
            settings.fast_pred_var,
            lambda: settings.lazily_evaluate_kernels(False),
        ],
        ids=["slow_computations", "fast_pred_var", "eager"],
    )
    def test_settings(self, setting):
        with setting():
            check(Model(*readings()))

    def test_float32(self):
        x, y = readings()
        check(Model(x.float(), y.float()), tolerance=2e-5)

    @pytest.mark.parametrize("batched", ["scores", "scale", "noise", "shape", "inputs", "times"])
    def test_batches(self, batched):
        (x, y), (other, _), two = readings(), readings(), torch.Size([2])
        kernel, likelihood = cpace(two if batched == "scores" else ()), None
        if batched == "scale":
            kernel = ScaleKernel(kernel, batch_shape=two)
            kernel.outputscale = torch.tensor([0.5, 2.0])
        elif batched == "noise":
            likelihood = GaussianLikelihood(batch_shape=two)
            likelihood.noise = torch.tensor([[0.1], [0.4]])
        elif batched == "shape":
            kernel.batch_shape = two
        elif batched == "inputs":
            x = torch.stack([x, other])
        elif batched == "times":
            x = torch.stack([x, torch.column_stack([x[:, :2], x[:, 2].round()])])
        model = Model(x, torch.stack([y, y.flip(0)]), kernel, likelihood)
        check_likelihood(model)
        for per_site in (1, 5):
            check_prediction(model, seen_and_new(other, per_site).expand(2, -1, -1))

    def test_a_batch_of_test_sets(self):
        x, y = readings()
        check_prediction(Model(x, y), torch.stack([seen_and_new(x, 5), seen_and_new(x, 5)]))

    def test_gradients_in_the_training_inputs(self):
        x, y = readings()
        model = Model(x.requires_grad_(), y.requires_grad_())
        expected = with_gradients(dense_log_likelihood(model), [x, y])
        assert_close(with_gradients(model.log_likelihood(), [x, y]), expected)

    @pytest.mark.parametrize("detach", [True, False])
    @pytest.mark.parametrize(("per_site", "in_x"), [(1, True), (5, True), (5, False)])
    def test_gradients_of_predictions(self, detach, per_site, in_x):
        x, y = readings()
        model, x_new = Model(x, y).eval(), seen_and_new(x, per_site).requires_grad_(in_x)
        inputs = [x_new] * in_x + ([] if detach else list(model.parameters()))
        with settings.detach_test_caches(detach):
            prediction = model(x_new)
        mean, covariance = dense_prediction(model, x_new)
        actual = torch.cat([prediction.mean, prediction.variance])
        expected = torch.cat([mean, covariance.diagonal()])
        if inputs:
            actual, expected = with_gradients(actual, inputs), with_gradients(expected, inputs)
        assert_close(actual, expected)

    def test_no_tensor_is_made_off_the_device_of_the_inputs(self):
        x, y = readings()
        model, x_new = Model(x, y), seen_and_new(x, 5)
        expected = dense_log_likelihood(model), dense_prediction(model, x_new)
        with torch.device("meta"):
            value = model.log_likelihood()
            value.backward()
            prediction = model.eval()(x_new)
            actual = value, (prediction.mean, prediction.covariance_matrix)
            variance, sample = prediction.variance, prediction.sample()
        assert_close(actual, expected)
        assert variance.device == sample.device == x.device

    @pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
    def test_cuda(self):
        x, y = readings()
        model = Model(x.cuda(), y.cuda())
        check_likelihood(model)
        check_prediction(model, seen_and_new(x, 5).cuda())


@pytest.mark.parametrize("num_rows", [800, 801])
def test_both_sides_of_the_size_at_which_gpytorch_turns_to_cg(num_rows):
    x, y = readings([40] * 19 + [num_rows - 760])
    check_likelihood(Model(x, y))
    check_prediction(Model(x, y), seen_and_new(x, 5))


def test_more_than_800_scores():
    x, y = readings([3] * 270)
    check_likelihood(Model(x, y))
    check_prediction(Model(x, y), seen_and_new(x, 5))


@pytest.mark.parametrize("scaled", [False, True])
@pytest.mark.parametrize(("counts", "rank"), [((200,) * 10, 30), (RAGGED, 18), ((1,) * 40, 40)])
def test_one_small_factorisation_serves_each_task(scaled, counts, rank):
    x, y = readings(counts)
    model = Model(x, y, ScaleKernel(cpace()) if scaled else cpace())
    with factorised_sizes() as sizes, LargestTensor() as largest:
        model.log_likelihood().backward()
        for per_site in (1, 5):
            assert model.eval()(seen_and_new(x, per_site)).variance.isfinite().all()
    assert sizes == [rank, rank]
    assert largest.entries <= max(10 * len(x), 4 * rank**2)


@pytest.mark.parametrize("counts", [(1,) * 100_000, (100,) * 1000], ids=["scattered", "curves"])
def test_memory_for_variances_is_linear(counts):
    model, x_new = Model(*readings([5] * 10)).eval(), readings(counts)[0]
    with torch.no_grad(), LargestTensor() as largest:
        variance = model.likelihood(model(x_new)).variance
    assert largest.entries <= 30 * len(x_new)
    expected = dense_prediction(model, x_new[-5:])[1].diagonal() + model.likelihood.noise
    assert_close(variance[-5:], expected)


def test_variances_do_not_depend_on_the_request():
    x, y = readings()
    model, x_new = Model(x, y).eval(), seen_and_new(x, 4)
    together = model(x_new).variance
    assert_close(torch.cat([model(row[None]).variance for row in x_new]), together)
    assert_close(model(x_new.flip(0)).variance.flip(0), together)
    assert ((together > 0) & (together < model.covar_module(x_new, diag=True))).all()
    assert model(x_new[:0]).variance.shape == (0,)


def test_float32_with_little_noise():
    x, y = readings([30] * 10)
    model = Model(x.float(), y.float())
    model.likelihood.noise = 2e-4
    check(model, tolerance=2e-4)


def test_rounding_errors_that_outweigh_the_noise_get_jitter_and_a_warning():
    x, y = readings([30] * 100)
    model = Model(x.float(), y.float())
    model.likelihood.noise, model.covar_module.outputscale = 2e-4, 1e3
    with pytest.warns(NumericalWarning, match="jitter"):
        assert model.log_likelihood().isfinite()


@pytest.mark.parametrize("per_site", [2, 5])
@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.usefixtures("_either_size")
def test_samples_have_the_predictive_moments(per_site, noisy):
    x, y = readings()
    model, x_new = Model(x, y).eval(), seen_and_new(x, per_site)
    mean, covariance = dense_prediction(model, x_new)
    prediction = model(x_new)
    if noisy:
        prediction = model.likelihood(prediction)
        covariance = covariance + model.likelihood.noise * torch.eye(len(mean))
    samples = prediction.sample(torch.Size([40_000]))
    std = covariance.diagonal().sqrt()
    assert ((samples.mean(0) - mean) / std).abs().max() < 0.03
    assert ((samples.T.cov() - covariance) / std.outer(std)).abs().max() < 0.03


@pytest.mark.usefixtures("_either_size")
def test_density_of_new_data():
    x, y = readings()
    model, x_new = Model(x, y).eval(), seen_and_new(x, 5)
    mean, covariance = dense_prediction(model, x_new)
    noisy = covariance + model.likelihood.noise * torch.eye(len(mean))
    expected = torch.distributions.MultivariateNormal(mean, noisy).log_prob(x_new[:, 0])
    assert_close(model.likelihood(model(x_new)).log_prob(x_new[:, 0]), expected)


def test_skipping_the_variances():
    x, y = readings()
    model, x_new = Model(x, y).eval(), seen_and_new(x, 5)
    with settings.skip_posterior_variances():
        prediction = model(x_new)
    assert_close(prediction.mean, dense_prediction(model, x_new)[0])
    assert not prediction.covariance_matrix.any()


@pytest.mark.parametrize("policy", ["ignore", "mask", "fill"])
def test_gaps_do_not_count_as_observed(policy):
    x, y = readings()
    kernel, gaps = cpace(), (x[:, 0] == x[0, 0]) | (x[:, 2] > 3)
    mean, covariance = dense_prediction(Model(x[~gaps], y[~gaps], kernel), x[gaps])
    with settings.observation_nan_policy(policy):
        prediction = Model(x, y.masked_fill(gaps, torch.nan), kernel).eval()(x[gaps])
    assert_close((prediction.mean, prediction.variance), (mean, covariance.diagonal()))


@pytest.mark.usefixtures("_either_size")
class TestCaches:
    @pytest.fixture
    def predicted(self):
        x, y = readings()
        model, x_new = Model(x, y).eval(), seen_and_new(x, 5)
        return model, x_new, model(x_new)

    def test_new_parameters_and_data(self, predicted):
        model, x_new, _ = predicted
        model.load_state_dict(Model(*readings()).state_dict())
        check_prediction(model, x_new)
        model.set_train_data(*readings((4, 1, 2)), strict=False)
        check_prediction(model, x_new)

    def test_training_changes_only_later_predictions(self, predicted):
        model, x_new, earlier = predicted
        _, covariance = dense_prediction(model, x_new)
        model.log_likelihood().backward()
        torch.optim.SGD(model.parameters(), lr=1).step()
        check_prediction(model, x_new)
        assert_close(earlier.variance, covariance.diagonal())
        assert_close(earlier.covariance_matrix, covariance)

    @pytest.mark.parametrize("clone", [copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))])
    def test_copies(self, predicted, clone):
        model, x_new, _ = predicted
        twin = clone(model)
        twin.covar_module.outputscale = 3.0
        check_prediction(twin, x_new)
        check_prediction(model, x_new)

    @pytest.mark.parametrize("batch", [(), (2,)])
    def test_fantasies(self, predicted, batch):
        model, x_new, _ = predicted
        fantasy = model.get_fantasy_model(x_new[:4], torch.randn(*batch, 4, dtype=torch.float64))
        model.covar_module.outputscale = 3.0
        check_prediction(fantasy, x_new)


@pytest.mark.parametrize("other", [RBFKernel, LinearKernel, cpace])
def test_sums_with_other_kernels(other):
    x, y = readings()
    check(Model(x, y, other() + ScaleKernel(cpace())), tolerance=1e-6)
    model = Model(x, y, ScaleKernel(cpace()) + other())
    check(model)
    with settings.max_cholesky_size(0):
        check_likelihood(model)


def test_correlated_noise_falls_back_to_gpytorch():
    class SharedErrorLikelihood(GaussianLikelihood):
        def marginal(self, prior, *args, **kwargs):
            noisy = super().marginal(prior, *args, **kwargs)
            shared = prior.mean.new_ones(noisy.lazy_covariance_matrix.shape)
            return MultivariateNormal(noisy.mean, noisy.lazy_covariance_matrix + shared)

    x, y = readings()
    model, x_new = Model(x, y, likelihood=SharedErrorLikelihood()).eval(), seen_and_new(x, 2)
    covariance, residual = dense_prior(model)
    mean = dense_kernel(model.covar_module, x_new, x) @ torch.linalg.solve(covariance + 1, residual)
    assert_close(model(x_new).mean, model.mean_module.constant + mean)


@pytest.mark.parametrize("strategy", ["VariationalStrategy", "UnwhitenedVariationalStrategy"])
def test_variational_gp(strategy):
    class Variational(gpytorch.models.ApproximateGP):
        def __init__(self, inducing, covariance):
            q = gpytorch.variational.CholeskyVariationalDistribution(len(inducing))
            super().__init__(getattr(gpytorch.variational, strategy)(self, inducing, q))
            self.kernel, self.covariance = ScaleKernel(cpace()), covariance

        def forward(self, x):
            return MultivariateNormal(torch.zeros_like(x[:, 0]), self.covariance(self.kernel, x))

    x, y = readings()
    inducing = readings((2, 1, 3))[0]
    results = []
    for covariance in (
        lambda kernel, x: kernel(x),
        lambda kernel, x: to_linear_operator(dense_kernel(kernel, x, x)),
    ):
        torch.manual_seed(1)
        model = Variational(inducing, covariance).double()
        elbo = gpytorch.mlls.VariationalELBO(GaussianLikelihood().double(), model, len(y))
        gradients = with_gradients(elbo(model(x), y), model.parameters())
        results.append((gradients, model.eval()(x).variance))
    assert_close(*results, tolerance=1e-6)


def test_second_derivatives_are_refused_unless_dense():
    model = Model(*readings())

    def curvature(value):
        noise = model.likelihood.raw_noise
        return torch.autograd.grad(torch.autograd.grad(value, noise, create_graph=True), noise)

    with pytest.raises(RuntimeError, match="first derivatives only"):
        curvature(model.log_likelihood())
    with settings.fast_computations(log_prob=False):
        assert_close(curvature(model.log_likelihood()), curvature(dense_log_likelihood(model)))


def test_runs_are_identical_and_leave_the_random_state_alone():
    x, y = readings()
    model, x_new = Model(x, y), seen_and_new(x, 5)
    state = torch.get_rng_state()
    first, second = ((model.log_likelihood(), model.eval()(x_new).variance) for _ in range(2))
    assert_close(first, second, tolerance=0)
    assert torch.equal(torch.get_rng_state(), state)


def test_the_example_learns():
    results = runpy.run_path(str(ROOT / "examples" / "cpace_training_loop.py"))
    assert results["rmse"] < 0.25 * results["truth"].std()
    assert results["coverage"] > 0.85


def test_the_benchmark_times_one_model_three_ways(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["benchmark", "--sites", "20", "--repeats", "1"])
    monkeypatch.syspath_prepend(ROOT / "scripts" / "benchmarks")
    monkeypatch.setattr("measuring.matmul_rate", lambda dtype: 1e9)  # it takes seconds
    runpy.run_path(str(ROOT / "scripts" / "benchmarks" / "cpace_kernel.py"), run_name="__main__")
    rows = capsys.readouterr().out.splitlines()[2:5]
    values = [float(row.split()[-1]) for row in rows]
    assert values == pytest.approx([values[0]] * 3, abs=1e-3)
    assert [row.split()[-2][-1] for row in rows] == ["%", "%", "-"]
