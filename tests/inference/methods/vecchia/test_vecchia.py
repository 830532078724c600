import copy
import pickle

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch import kernels as gk
from gpytorch.likelihoods import (
    FixedNoiseGaussianLikelihood,
    GaussianLikelihood,
    MultitaskGaussianLikelihood,
)
from gpytorch.means import ConstantMean, MultitaskMean, ZeroMean
from torch.distributions import MultivariateNormal
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import gpfda_torch as gf
from gpfda_torch.inference.likelihood.method import GPModel, Replicates
from gpfda_torch.inference.methods.vecchia import conditioning
from gpfda_torch.inference.methods.vecchia.method import Vecchia
from gpfda_torch.inference.methods.vecchia.metric import kernel_metric
from gpfda_torch.inference.methods.vecchia.module import VecchiaGP


def uniform(*shape, seed=0):
    return torch.rand(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def matern(*lengthscale):
    kernel = gk.MaternKernel(1.5, ard_num_dims=len(lengthscale)).double()
    kernel.lengthscale = torch.tensor(lengthscale)
    return kernel


def build(x, kernel, m, y=None, **options):
    likelihood = GaussianLikelihood().double().initialize(noise=0.05)
    y = torch.sin(6 * x.sum(-1)) + uniform(len(x), seed=1) / 2 if y is None else y
    return VecchiaGP(x, y, ConstantMean().double(), kernel.double(), likelihood, m, **options)


def dense(kernel, noise, x, residuals, x_new):
    """The log likelihood, and the latent means and variances, from plain solves."""
    seen = ~residuals.isnan()
    covariance = (kernel(x).to_dense() + noise)[seen][:, seen]
    cross = kernel(x, x_new).to_dense()[seen]
    weights = torch.linalg.solve(covariance, cross)
    variance = kernel(x_new).to_dense().diagonal() - (weights * cross).sum(0)
    normal = MultivariateNormal(covariance.new_zeros(len(covariance)), covariance)
    return normal.log_prob(residuals[seen]), residuals[seen] @ weights, variance


def exact(model, x_new):
    noise = model.likelihood.noise * torch.eye(len(model.x))
    return dense(model.covar_module, noise, model.x, model.y - model.mean_module(model.x), x_new)


def assert_same_with_gradients(ours, theirs, model):
    assert_close(ours, theirs)
    parameters = list(model.parameters())
    assert_close(torch.autograd.grad(ours, parameters), torch.autograd.grad(theirs, parameters))


KERNELS = {
    "matern": lambda: gk.ScaleKernel(matern(0.3, 0.5, 2.0)),
    "sum": lambda: gk.PeriodicKernel(active_dims=[1]) + gk.LinearKernel(active_dims=[2, 0]),
    "gibbs": lambda: gf.kernels.GibbsKernel(lambda x: 0.2 + x[..., :1]),
    "outputs": lambda: gf.kernels.ConvolutionKernel(2, num_dims=2),
    "separable": lambda: gf.kernels.SeparableKernel(
        gk.MaternKernel(active_dims=[0, 1]), gk.RBFKernel(active_dims=[2])
    ),
    "cpace": lambda: gf.kernels.CPACEKernel(
        lambda t: torch.stack([1 + t, t], dim=-1), [gk.RBFKernel(), gk.MaternKernel()]
    ),
}


def labelled(n, seed):
    x = uniform(n, 3, seed=seed)
    x[:, 2] = x[:, 2].round()
    x[-5:] = x[:5]
    return x


@pytest.mark.parametrize("name", KERNELS)
def test_exact_when_m_covers_all_points(name):
    x, x_new = labelled(40, 0), labelled(11, 2)
    model = build(x, KERNELS[name](), 40)
    log_likelihood, *posterior = exact(model, x_new)
    assert_same_with_gradients(model() * 40, log_likelihood, model)
    assert_close(model.predict(x_new), tuple(posterior))


@pytest.mark.parametrize("name", KERNELS)
def test_each_block_is_a_dense_conditional_on_earlier_points(name):
    model = build(labelled(70, 0), KERNELS[name](), 9)
    covariance = model.covar_module(model.x).to_dense() + model.likelihood.noise * torch.eye(70)
    residuals, mean = model.y, model.mean_module(model.x)

    def density(rows):
        normal = MultivariateNormal(mean[rows], covariance[rows][:, rows])
        return normal.log_prob(residuals[rows])

    total, earlier = 0, []
    for index, member in zip(model._index, model._member, strict=True):
        given, own = index[~member & (index >= 0)].tolist(), index[member].tolist()
        assert set(given) <= set(earlier)
        assert len(set(given)) == (9 if earlier else 0)
        total += density(given + own) - (density(given) if given else 0)
        earlier += own
    assert sorted(earlier) == list(range(70))
    assert_same_with_gradients(model() * 70, total, model)
    x_new = labelled(11, 2)
    assert (model.predict(x_new)[1] >= exact(model, x_new)[2] - 1e-9).all()


@torch.no_grad()
def test_converges_as_m_grows():
    x, x_new, kernel = uniform(600, 2), uniform(50, 2, seed=2), matern(0.1, 0.4)
    errors = []
    for m in (1, 4, 16, 64, 256):
        # With y = 0, the shortfall in log likelihood is the Kullback-Leibler divergence.
        flat, model = build(x, kernel, m, y=x[:, 0] * 0), build(x, kernel, m)
        differences = [
            a - b for a, b in zip(model.predict(x_new), exact(model, x_new)[1:], strict=True)
        ]
        errors.append([exact(flat, x_new)[0] / 600 - flat(), *(d.norm() for d in differences)])
    errors = torch.tensor(errors)
    assert (errors.diff(dim=0) < 0).all()
    assert (errors[-1].abs() < 1e-2 * errors[1]).all()


def test_multitask_kernel_with_missing_values():
    x, x_new, y = uniform(30, 2), uniform(7, 2, seed=2), uniform(30, 2, seed=1)
    y[3, 0] = y[5] = torch.nan
    with torch.random.fork_rng():
        kernel = gk.MultitaskKernel(gk.RBFKernel(), 2).double()
        likelihood = MultitaskGaussianLikelihood(2, rank=1).double()
    mean = MultitaskMean(ZeroMean(), 2)
    noise = likelihood.task_noise_covar + likelihood.noise * torch.eye(2)
    log_likelihood, means, variances = dense(
        kernel, torch.block_diag(*[noise] * 30), x, y.flatten(), x_new
    )
    model = VecchiaGP(x, y, mean, kernel, likelihood, 30)
    assert_same_with_gradients(model() * 57, log_likelihood, model)
    expected = means.view(7, 2), variances.view(7, 2) + noise.diagonal()
    assert_close(model.predict(x_new, noisy=True), expected)
    model = VecchiaGP(x, y, mean, kernel, likelihood, 18)
    assert model.num_blocks > 1
    assert_close(model() * 57, log_likelihood, rtol=0.02, atol=0)
    assert_close(model.predict(x_new, noisy=True), expected, rtol=0, atol=0.15)


@pytest.mark.parametrize("learned", [False, True])
def test_fixed_noise_stays_with_its_observation(learned):
    x, y, errors = uniform(20, 2), uniform(20, seed=1), 0.01 + uniform(20, seed=3)
    y[2] = torch.nan
    likelihood = FixedNoiseGaussianLikelihood(errors, learn_additional_noise=learned).double()
    model = VecchiaGP(x, y, ZeroMean(), matern(0.3, 0.3), likelihood, 20)
    log_likelihood, *posterior = dense(model.covar_module, likelihood.noise.diag(), x, y, x)
    assert_same_with_gradients(model() * 19, log_likelihood, model)
    assert_close(model.predict(x), tuple(posterior))


def test_priors_and_added_losses_count_once_and_batches_are_unbiased():
    class Penalty(gpytorch.mlls.AddedLossTerm):
        def loss(self):
            return -kernel.lengthscale.square().sum()

    kernel, x = matern(0.3, 0.3), uniform(200, 2)
    plain, prior = build(x, kernel, 9)(), gpytorch.priors.NormalPrior(0.0, 2.0)
    kernel.register_prior("prior", prior, "lengthscale")
    kernel.register_added_loss_term("penalty")
    kernel.update_added_loss_term("penalty", Penalty())
    model = build(x, kernel, 9)
    extra = prior.log_prob(kernel.lengthscale).sum() + Penalty().loss()
    assert_close(model(), plain + extra / 200)
    singles = torch.stack([model([block]) for block in range(model.num_blocks)])
    assert_same_with_gradients(singles.mean(), model(), model)


def holed_image():
    x = torch.cartesian_prod(*[torch.linspace(0, 1, 36, dtype=torch.float64)] * 2)
    hidden = (x - 0.5).norm(dim=-1) < 0.3
    return x[~hidden], x[hidden]


def test_a_prediction_does_not_depend_on_the_request(monkeypatch):
    x, x_new = holed_image()
    model = build(x, matern(0.2, 0.2), 10)
    together = torch.stack(model.predict(x_new))
    for row in (0, 100, 170):
        assert_close(torch.stack(model.predict(x_new[row, None])), together[:, row, None])
    monkeypatch.setattr(conditioning, "_INDICES", 700)
    assert_close(torch.stack(model.predict(x_new.flip(0))).flip(1), together)


def test_a_gap_is_predicted_from_all_its_sides(monkeypatch):
    x, x_new = holed_image()
    model = build(x, matern(0.5, 0.5), 15)
    best = exact(model, x_new)[2]
    excess = (model.predict(x_new)[1] - best).mean()
    monkeypatch.setattr(conditioning, "_GAP_FACTOR", 1)
    assert 0 < excess < (model.predict(x_new)[1] - best).mean() / 2


def test_the_metric_undoes_length_scales_and_rotation_and_ignores_unused_columns():
    stretch = torch.tensor([[8.0, 1.0], [8.0, -1.0]], dtype=torch.float64)

    class Rotated(gk.RBFKernel):
        def forward(self, x1, x2, **params):
            return super().forward(x1 @ stretch, x2 @ stretch, **params)

    x = uniform(2000, 3) + 1e6
    for kernel, truth in [
        (Rotated(active_dims=[0, 2]).double(), x[:, [0, 2]] @ stretch),
        (matern(0.02, 0.5, 5.0), x / torch.tensor([0.02, 0.5, 5.0])),
    ]:
        ratios = torch.pdist(kernel_metric(kernel, x)(x[:200])) / torch.pdist(truth[:200])
        assert ratios.max() / ratios.min() < 1.3


def test_dense_outputs_are_conditioned_on_each_other():
    x = uniform(1000, 2)
    x[:, 1] = x[:, 1].round()
    model = build(x, gf.kernels.ConvolutionKernel(2), 12)
    outputs = x[model._index[:, 6:12], 1]
    assert (outputs.std(-1) > 0).double().mean() > 0.8


def test_neighbours_follow_the_kernel_or_a_given_metric():
    x, kernel = uniform(300, 2), matern(0.01, 1.0)
    model = build(x, kernel, 9, y=0 * x[:, 0])
    kernel.lengthscale = torch.tensor([1.0, 0.01])
    before, count = model(), model.num_blocks
    model.update_neighbours()
    assert model() > before + 0.1
    assert model.num_blocks == count
    assert build(x, kernel, 9, y=0 * x[:, 0], metric=lambda x: x[:, :1])() < model() - 0.1


@pytest.mark.parametrize("distinct", [1, 3, 100])
def test_repeated_inputs(distinct):
    x = uniform(distinct, 2).repeat(300 // distinct, 1)
    model = build(x, matern(0.3, 0.3), 30, y=torch.sin(3 * x[:, 0]))
    (-model()).backward()
    assert all(p.grad.isfinite().all() for p in model.parameters())
    assert_close(model.predict(x[:3])[0], exact(model, x[:3])[1], atol=0.05, rtol=0)


def test_copies_and_state_dicts_predict_as_the_original():
    x = uniform(100, 2)
    model, other = build(x, matern(0.1, 0.4), 9), build(x, matern(0.5, 0.1), 9)
    other.predict(x)
    other.load_state_dict(model.state_dict())
    for twin in (other, copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert_close(twin.predict(x), model.predict(x))
    assert model.float()().dtype == torch.float32
    assert model.predict(x[:0])[0].shape == (0,)


def test_a_step_never_reads_a_value_on_the_host():
    class Spy(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            called.add(function.__name__.split(".")[0])
            return function(*args, **kwargs or {})

    called = set()
    model = build(uniform(200, 2), gf.kernels.GibbsKernel(lambda x: 0.2 + x), 9)
    with gpytorch.settings.debug(False), Spy():
        model(torch.arange(8)).backward()
    assert "linalg_cholesky_ex" in called
    assert not called & {"_local_scalar_dense", "_linalg_check_errors", "equal", "nonzero"}


def test_a_matrix_that_cannot_be_factorised_gives_nan():
    class Negative(gk.RBFKernel):
        def forward(self, x1, x2, **params):
            return -super().forward(x1, x2, **params)

    assert build(uniform(50, 2), Negative(), 9)().isnan()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"m": 0}, "m must be an integer of at least 1, not 0"),
        ({"x": torch.full((50, 2), torch.nan)}, "x must be finite, but holds nan"),
        ({"x": np.zeros((50, 2))}, "floating-point tensor, not ndarray"),
        ({"y": torch.zeros(50, 1)}, r"y must have shape \(50,\), not \(50, 1\)"),
        ({"y": torch.full((50,), torch.nan)}, "None of the 50 values"),
        ({"kernel": gk.RBFKernel(batch_shape=torch.Size([3]))}, r"no batch shape, but has \(3,\)"),
        ({"likelihood": gpytorch.likelihoods.BernoulliLikelihood()}, "a Gaussian likelihood"),
        ({"likelihood": MultitaskGaussianLikelihood(2)}, "1 outputs at each input"),
        ({"likelihood": FixedNoiseGaussianLikelihood(torch.ones(3))}, r"not \(3,\)"),
        ({"metric": lambda x: x[:, 0]}, r"returned shape \(50,\)"),
    ],
)
def test_bad_input(change, message):
    parts = {"mean": ZeroMean(), "kernel": gk.RBFKernel(), "likelihood": GaussianLikelihood()}
    with pytest.raises((TypeError, ValueError), match=message):
        VecchiaGP(**{"x": uniform(50, 2).float(), "y": torch.zeros(50), **parts, **change})


def test_the_method_is_exact_on_groups_of_replicates_with_known_errors():
    model, x_new = GPModel(ConstantMean(), matern(0.3, 0.5)).double(), uniform(6, 2, seed=9)
    groups = [
        Replicates(uniform(20, 2), uniform(3, 20)),
        Replicates(uniform(7, 2, seed=1), uniform(3, 7), uniform(7, seed=2)),
        Replicates(uniform(1, 2, seed=2), uniform(1, 1)),
    ]
    total = 0
    for data, latent in zip(groups, Vecchia(20)._predict(model, groups, x_new, 0), strict=True):
        for residuals, mean in zip(model.residuals(data), latent.mean, strict=True):
            results = dense(model.covar_module, model.noise(data).diag(), data.x, residuals, x_new)
            assert_close((mean, latent.variance), results[1:])
            total += results[0]
    objective = Vecchia(20)._objective(model, groups, 0)
    assert objective.estimate is None
    assert_same_with_gradients(objective.log_likelihood(), total, model)


@torch.no_grad()
def test_the_method_takes_seeded_unbiased_batches_of_large_data():
    model = GPModel(ZeroMean(), matern(0.1, 0.1)).double()
    groups = [
        Replicates(uniform(5000, 2), uniform(1, 5000)),
        Replicates(uniform(900, 2), 3 * uniform(2, 900)),
    ]
    objective = Vecchia(6)._objective(model, groups, 0)
    estimates = torch.stack([objective.estimate(step) for step in range(50)])
    assert abs(estimates.mean() - objective.log_likelihood()) < 4 * estimates.std() / 50**0.5
    assert Vecchia(6)._objective(model, groups, 0).estimate(3) == estimates[3]
