"""`CubeGP` against dense float64 algebra, and in a user's loop."""

import copy
import os
import subprocess
import sys
from functools import wraps

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch.kernels import (
    ConstantKernel,
    LinearKernel,
    MaternKernel,
    PeriodicKernel,
    RBFKernel,
    ScaleKernel,
)
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from gpytorch.means import ConstantMean, LinearMean, ZeroMean
from linear_operator.utils.warnings import NumericalWarning
from torch import distributed
from torch.distributions import MultivariateNormal
from torch.nn.parallel import DistributedDataParallel

import gpfda_torch as gf
from gpfda_torch.cube import anomaly_gp, conditioned, module
from gpfda_torch.cube.core.split import SplitKernel
from gpfda_torch.cube.fit import likelihood as patch_likelihood
from gpfda_torch.cube.fit import scores
from gpfda_torch.cube.predict import blocks, network, sweep
from gpfda_torch.inference.likelihood.dense import matrix
from gpfda_torch.kernels import CPACEKernel, GibbsKernel, SeparableKernel, WhiteKernel
from tests.cube.test_algebra import gappy, make_kernel, normal

SPACE, TIME = {"active_dims": [0, 1]}, {"active_dims": [2]}


def shapes(t):
    return torch.stack([torch.ones_like(t), t.sin()], dim=-1)


def separable():
    return SeparableKernel(MaternKernel(**SPACE), RBFKernel(**TIME))


def varying():
    """A range and a variance that both change with the place."""
    gibbs = GibbsKernel(lambda s: 1 + s.square() / 9)
    space = gf.kernels.VaryingScaleKernel(gibbs, lambda s: 1 + s[..., 0].tanh() / 2, **SPACE)
    return ScaleKernel(SeparableKernel(space, MaternKernel(**TIME)))


KERNELS = {
    "separable": separable,
    "cpace": lambda: CPACEKernel(shapes, [ScaleKernel(MaternKernel()), WhiteKernel()]),
    "our sum": lambda: separable() + ScaleKernel(CPACEKernel(shapes, [RBFKernel()] * 2)),
    "their sum": lambda: ScaleKernel(gpytorch.kernels.AdditiveKernel(varying(), separable())),
    "varying": lambda: varying() + SeparableKernel(WhiteKernel(**SPACE), RBFKernel(**TIME)),
    "one-sided": lambda: (
        separable() + PeriodicKernel(**TIME) + LinearKernel(**SPACE) + ConstantKernel()
    ),
    "white": lambda: separable() + ScaleKernel(WhiteKernel()) + WhiteKernel(active_dims=[2, 0]),
    "reordered": lambda: ScaleKernel(
        SeparableKernel(
            RBFKernel(active_dims=[0]), MaternKernel(active_dims=[1]), active_dims=[2, 1]
        )
    ),
    "stock product": lambda: MaternKernel(**SPACE) * (RBFKernel(**TIME) + LinearKernel(**TIME)),
}


def build(kernel="our sum", n_sites=12, n_dates=5, likelihood=None, mean=None):
    torch.manual_seed(0)
    sites, times = 2 * normal(n_sites, 2), torch.arange(n_dates).double() ** 1.2
    kernel = KERNELS[kernel]() if isinstance(kernel, str) else kernel
    likelihood = likelihood or GaussianLikelihood().initialize(noise=0.1)
    parts = mean or LinearMean(3), kernel, likelihood
    return gf.CubeGP(sites, times, gappy(n_dates, n_sites), *parts).double()


def inputs(model):
    """Every cell, date by date."""
    sites, times = model.sites, model.times
    return torch.column_stack([sites.repeat(len(times), 1), times.repeat_interleave(len(sites))])


def log_density(model, cells, noise):
    x, y = inputs(model)[cells], model.values.flatten()[cells]
    covariance = matrix(model.covar_module, x) + torch.diag(noise.expand(len(inputs(model)))[cells])
    return MultivariateNormal(model.mean_module(x), covariance).log_prob(y)


@torch.no_grad()
def posterior(model, noise):
    x, y = inputs(model), model.values.flatten()
    seen, prior, covariance = y.isfinite(), model.mean_module(x), matrix(model.covar_module, x)
    noisy = (covariance + torch.diag(noise.expand(len(x))))[seen][:, seen]
    gain = torch.linalg.solve(noisy, covariance[seen])
    mean = prior + (y - prior)[seen] @ gain
    variance = covariance.diagonal() - (gain * covariance[seen]).sum(0)
    return mean.view_as(model.values), variance.view_as(model.values)


def assert_same_with_gradients(ours, expected, model):
    torch.testing.assert_close(ours, expected)
    gradients = (torch.autograd.grad(v, list(model.parameters())) for v in (ours, expected))
    torch.testing.assert_close(*gradients)


@pytest.mark.parametrize("kernel", KERNELS)
def test_a_small_cube_has_the_exact_likelihood(kernel):
    model = build(kernel)
    seen = model.values.flatten().isfinite()
    assert model.num_blocks == 1
    assert_same_with_gradients(
        model(), log_density(model, seen, model.likelihood.noise) / seen.sum(), model
    )


@pytest.mark.parametrize("at_once", [64, 2])
def test_blocks_are_exact_patches_that_never_call_the_whole_kernel(monkeypatch, at_once):
    monkeypatch.setattr(module, "_PATCHES_AT_ONCE", at_once)
    model, batch, expected = build(n_sites=80, n_dates=20), torch.tensor([3, 0, 3, 9, 5]), 0
    for b in batch:
        cells, width = model._block_cells[b][model._block_present[b]], model._block_dates.size(1)
        cells = model._block_dates[b][cells % width] * 80 + model._block_sites[b][cells // width]
        assert 50 < len(cells.unique()) == len(cells) <= 256
        expected = expected + log_density(model, cells, model.likelihood.noise)
    for kind in (SeparableKernel, CPACEKernel):
        refuse = wraps(kind.forward)(lambda *a, **k: pytest.fail("evaluated cell by cell"))
        monkeypatch.setattr(kind, "forward", refuse)
    size = model._block_present.sum(1).double().mean()
    assert_same_with_gradients(model(batch), expected / (5 * size), model)


@pytest.mark.parametrize("fixed", [False, True])
def test_a_batch_of_noises_is_refused(fixed):
    batch = {"batch_shape": torch.Size([2])}
    likelihood = (
        FixedNoiseGaussianLikelihood(torch.ones(5, 12), learn_additional_noise=True, **batch)
        if fixed
        else GaussianLikelihood(**batch)
    )
    with pytest.raises(ValueError, match="likelihood must have no batch shape"):
        build(likelihood=likelihood)


def test_unfinished_iterations_leave_the_means_of_the_blocks(monkeypatch):
    model = build(n_sites=30, n_dates=8)
    monkeypatch.setattr(network, "_MAX_STEPS", 1)
    with pytest.warns(NumericalWarning, match="from neighbours"):
        ours = model.predict()
    monkeypatch.setattr(conditioned, "few_sites", lambda observed: False)
    torch.testing.assert_close(ours, model.predict(), equal_nan=True)


def test_priors_count_once_for_all_the_readings():
    model = build("separable")
    before, prior = model(), gpytorch.priors.NormalPrior(0.0, 1.0)
    factor = model.covar_module.kernels[0]
    factor.register_prior("prior", prior, "lengthscale")
    added = prior.log_prob(factor.lengthscale).sum() / model.values.isfinite().sum()
    torch.testing.assert_close(model(), before + added)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("n_dates", [1, 2])
def test_blocks_equal_dense_when_histories_lose_nothing(monkeypatch, kernel, n_dates):
    """At gaps, at sites that were never seen, and at readings."""
    monkeypatch.setattr(conditioned, "few_sites", lambda observed: False)
    monkeypatch.setattr(blocks, "_OBSERVED", blocks._OBSERVED._replace(other_dates=30))
    model = build(kernel, 30, n_dates)
    ours = model.predict(torch.ones(30, dtype=bool))
    torch.testing.assert_close(ours, posterior(model, model.likelihood.noise), rtol=0, atol=1e-6)


@pytest.mark.parametrize("kernel", KERNELS)
def test_few_sites_get_the_exact_mean_and_a_cautious_variance(kernel):
    model = build(kernel, 25, 8)
    (mean, variance), gaps = model.predict(), model.values.isnan()
    exact_mean, least = posterior(model, model.likelihood.noise)
    assert torch.equal(mean.isfinite(), gaps)
    assert torch.equal(variance.isfinite(), gaps)
    torch.testing.assert_close(mean[gaps], exact_mean[gaps], rtol=0, atol=1e-5)
    assert (variance[gaps] > least[gaps] - 1e-6).all()
    torch.testing.assert_close(model.predict(noisy=True)[1][gaps], variance[gaps] + 0.1)


@pytest.mark.parametrize("layout", ["table", "flat", "readings"])
@pytest.mark.parametrize("exact", [True, False])
def test_fixed_noise_equals_dense(monkeypatch, layout, exact):
    monkeypatch.setattr(conditioned, "few_sites", lambda observed: exact)
    seen, fixed = gappy(2, 20).isfinite(), normal(2, 20, seed=5).square() + 0.01
    given = {"table": fixed, "flat": fixed.flatten(), "readings": fixed[seen]}[layout]
    model = build(
        "varying", 20, 2, FixedNoiseGaussianLikelihood(given, learn_additional_noise=True)
    )
    learned = model.likelihood.second_noise
    noise = fixed.flatten() + learned
    assert_same_with_gradients(
        model(), log_density(model, seen.flatten(), noise) / seen.sum(), model
    )
    mean, variance = posterior(model, noise)
    variance += learned.detach() + (layout != "readings") * fixed
    for ours, expected in zip(model.predict(noisy=True), (mean, variance), strict=True):
        torch.testing.assert_close(ours[~seen], expected[~seen], rtol=0, atol=1e-5)


def test_the_variance_is_that_of_the_approximate_predictor(monkeypatch):
    """The predictor is linear, so its weights can be read off and its error found densely."""
    monkeypatch.setattr(conditioned, "few_sites", lambda observed: False)
    monkeypatch.setattr(blocks, "_FAMILIAR", blocks.Sizes(4, 0, 3, True))
    monkeypatch.setattr(blocks, "_OBSERVED", blocks.Sizes(5, 0, 2, False, 4, True))
    fixed = (normal(4, 10, seed=5).square() + 0.01).flatten()
    model = build("varying", 10, 4, FixedNoiseGaussianLikelihood(fixed), ZeroMean())
    everywhere, seen, weights = torch.ones(4, 10, dtype=bool), model.values.isfinite().flatten(), []
    # Probing the kernel for its metric would take most of each prediction's time.
    monkeypatch.setattr(module, "kernel_metric", lambda kernel, x: lambda points: points[:, :2])
    for unit in torch.eye(40).double()[seen]:
        model.values = 0 * model.values + unit.view(4, 10)
        weights.append(model.predict(everywhere)[0].flatten())
    weights = torch.stack(weights, dim=1)
    errors = torch.eye(40).double() - weights @ torch.eye(40).double()[seen]
    expected = errors @ matrix(model.covar_module, inputs(model)) @ errors.T
    expected = expected.diagonal() + weights.square() @ fixed[seen]
    torch.testing.assert_close(model.predict(everywhere)[1].flatten(), expected, rtol=0, atol=1e-6)


def test_the_default_covariance_is_a_sum_of_public_kernels():
    times, sites = torch.tensor([0.0, 1.0, 2.5, 6.0]).double(), 3 * normal(9, 3)
    default, terms = make_kernel(times), []
    for j, eigenvalues in enumerate(default.eigenvalues):
        space = WhiteKernel() if j == 0 else default.ranges[j - 1]
        scores = [
            ScaleKernel(space).double().initialize(outputscale=v.detach()) for v in eigenvalues
        ]
        terms.append(CPACEKernel(default.cpace.eigenfunctions, scores))
        power, variance = default._date_scale.power[j].detach(), default._date_scale.date_variance
        parts = [copy.deepcopy(part[j]) for part in default.residual_in_time.base_kernel.kernels]
        time = gf.kernels.VaryingScaleKernel(
            gf.kernels.SumKernel(*parts),
            lambda t, power=power, variance=variance: variance(t[..., 0])[..., 0] ** (power / 2),
            active_dims=[3],
        )
        space = copy.deepcopy(space)
        space.active_dims = torch.arange(3)
        terms.append(SeparableKernel(space, time))
    public = SplitKernel(gf.kernels.SumKernel(*terms), 3)

    def covariance(terms):
        in_space = torch.cat([torch.eye(9)[None], terms.in_space(sites, sites, torch.float64)])
        return torch.einsum("jab,jst->asbt", in_space, terms.in_time(times))

    torch.testing.assert_close(covariance(default), covariance(public))


def test_fill_and_the_module_share_the_likelihood_and_the_predictor():
    assert module.patch_log_density is patch_likelihood.patch_log_density
    assert scores.factored_covariance is patch_likelihood.factored_covariance
    assert conditioned.Sweep is anomaly_gp.Sweep is sweep.Sweep


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_plain_loop_learns_a_cube_with_honest_intervals(dtype):
    sites, times = (
        torch.cartesian_prod(*[torch.arange(26.0)] * 2).double(),
        torch.arange(8.0).double(),
    )
    roots = [
        torch.linalg.cholesky(MaternKernel().initialize(lengthscale=scale).double()(x).to_dense())
        for x, scale in ((sites, 5.0), (times, 2.0))
    ]
    truth = (3 + roots[1] @ normal(8, 676) @ roots[0].T + 0.1 * normal(8, 676, seed=1)).detach()
    gaps = (sites[:, 0] / 3 + times[:, None]).sin() * (sites[:, 1] / 4).cos() > 0.4
    kernel = ScaleKernel(SeparableKernel(MaternKernel(**SPACE), MaternKernel(**TIME)))
    parts = (
        ConstantMean().initialize(constant=3.0),
        kernel,
        GaussianLikelihood().initialize(noise=0.05),
    )
    kernel.base_kernel.kernels[0].lengthscale = 3.0
    model = gf.CubeGP(sites, times, truth.where(~gaps, torch.nan), *parts).to(dtype)
    optimizer = torch.optim.Adam(model.parameters(), lr=0.1)
    for batch in np.random.default_rng(0).integers(model.num_blocks, size=(60, 2)):
        optimizer.zero_grad()
        (-model(torch.tensor(batch))).backward()
        optimizer.step()
    mean, variance = model.predict(noisy=True)
    scores = gf.metrics.score(truth[gaps], mean[gaps], variance[gaps].sqrt())
    assert mean.dtype == variance.dtype == dtype
    assert model.likelihood.noise.sqrt().item() == pytest.approx(0.1, rel=0.25)
    assert scores["rmse"] < 0.25
    assert 0.92 < scores["coverage"] < 0.98


def test_a_state_dict_gives_the_same_model_and_holds_no_data():
    trained, fresh = build(n_sites=60, n_dates=20), build(n_sites=60, n_dates=20)
    trained.covar_module.kernels[0].kernels[0].lengthscale = 3.0
    fresh.load_state_dict(trained.state_dict())
    assert fresh(torch.arange(4)) == trained(torch.arange(4))
    torch.testing.assert_close(fresh.predict(), trained.predict(), equal_nan=True)
    assert sum(value.numel() for value in trained.state_dict().values()) < 100


def test_the_order_of_the_dates_does_not_matter():
    model, order = (
        build(n_sites=60, n_dates=20),
        torch.tensor(np.random.default_rng(0).permutation(20)),
    )
    parts = model.mean_module, model.covar_module, model.likelihood
    shuffled = gf.CubeGP(model.sites, model.times[order], model.values[order], *parts)
    torch.testing.assert_close(shuffled(torch.arange(3)), model(torch.arange(3)))
    torch.testing.assert_close(
        shuffled.predict()[0], model.predict()[0][order], equal_nan=True, rtol=0, atol=1e-5
    )


class Doubled(ScaleKernel):
    def forward(self, *args, **kwargs):
        return 2 * super().forward(*args, **kwargs)


@pytest.mark.parametrize(
    ("kernel", "name"),
    [
        (MaternKernel(), r"kernel \(MaternKernel on columns \[0, 1, 2\]"),
        (separable() + ScaleKernel(RBFKernel()), r"kernel.kernels\[1\].base_kernel \(RBFKernel"),
        (
            SeparableKernel(RBFKernel(active_dims=[0]), RBFKernel(active_dims=[1, 2])),
            r"kernels\[1\]",
        ),
        (CPACEKernel(shapes, [RBFKernel()] * 2, active_dims=[2, 0]), "CPACEKernel"),
        (Doubled(separable()), "Doubled"),
    ],
)
def test_a_kernel_that_cannot_be_split_is_named(kernel, name):
    with pytest.raises(ValueError, match=f"{name}.*VecchiaGP"):
        build(kernel)


def test_bad_input_is_refused():
    model = build()
    sites, times, values = model.sites, model.times, model.values
    parts = ZeroMean(), separable(), GaussianLikelihood()
    for data, message in [
        ((sites, times, values.T), "dates by sites"),
        ((sites, 0 * times, values), "distinct"),
        ((sites, times, values / 0), "infinite"),
        ((sites, times, values * torch.nan), "None of the 60"),
        ((sites * torch.nan, times, values), "sites must be finite"),
        ((sites[:, :1], times, values), "active_dims"),
    ]:
        with pytest.raises(ValueError, match=message):
            gf.CubeGP(*data, *parts)
    for noise, message in [(torch.ones(7), "values' shape"), (values * torch.nan, "finite")]:
        with pytest.raises(ValueError, match=message):
            build(likelihood=FixedNoiseGaussianLikelihood(noise))
    for wanted in (values, values.T.isnan()):
        with pytest.raises(ValueError, match="boolean mask"):
            model.predict(wanted)
    with pytest.raises(ValueError, match="block numbers"):
        model(torch.ones(2))


def test_two_processes_average_to_the_gradient_of_the_joint_batch(tmp_path):
    env = os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    command = [sys.executable, "-m", "tests.cube.test_module"]
    ranks = [subprocess.Popen([*command, rank, tmp_path], env=env) for rank in "01"]
    try:
        assert [rank.wait(120) for rank in ranks] == [0, 0]
    finally:
        for rank in ranks:
            rank.kill()
    model = build(n_sites=60, n_dates=20)
    expected = torch.autograd.grad(model(torch.arange(4)), list(model.parameters()))
    torch.testing.assert_close(torch.load(tmp_path / "gradients"), expected)


if __name__ == "__main__":  # one rank of the last test
    rank, folder = int(sys.argv[1]), sys.argv[2]
    distributed.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=2)
    shared = DistributedDataParallel(build(n_sites=60, n_dates=20))
    for _ in range(2):  # an unused parameter shows only at the second step
        shared.zero_grad()
        shared(2 * rank + torch.arange(2)).backward()
    if rank == 0:
        torch.save(tuple(p.grad for p in shared.parameters()), f"{folder}/gradients")
    distributed.destroy_process_group()
