"""The cube model's fast paths against dense float64 computations."""

import subprocess
import sys
import threading

import numpy as np
import pytest
import torch
from torch.distributions import MultivariateNormal

from gpfda_torch.cube.baseline.factors import FactorModel, fit_factors
from gpfda_torch.cube.baseline.trend import smooth_trend
from gpfda_torch.cube.core.kernel import CubeKernel
from gpfda_torch.cube.core.matern import matern
from gpfda_torch.cube.fit.cells import between_cells
from gpfda_torch.cube.fit.likelihood import Patches, patch_log_density
from gpfda_torch.cube.predict import blocks, network
from gpfda_torch.cube.predict import sweep as sweep_module
from gpfda_torch.cube.predict.history import history_weights
from gpfda_torch.cube.predict.kriging import local_roughness
from gpfda_torch.cube.predict.sweep import Sweep
from gpfda_torch.fields.tabulated import Tabulated
from gpfda_torch.support.neighbours import NeighbourSearch

NOISE = torch.tensor(0.05, dtype=torch.float64)


def normal(*shape, seed=0):
    return torch.tensor(np.random.default_rng(seed).normal(size=shape))


def gappy(*shape, share=0.4, seed=1):
    return normal(*shape, seed=seed).where(
        normal(*shape, seed=seed + 1) > 2.5 * share - 1.25, np.nan
    )


def make_kernel(times):
    functions = Tabulated(times, normal(len(times), 2))
    variance = Tabulated(times, normal(len(times), 1, seed=3).exp())
    kernel = CubeKernel(3, 20.0, functions, [1.0, 0.3], variance, 0.5).double()
    with torch.no_grad():
        for seed, parameter in enumerate(kernel.parameters()):
            parameter += 0.3 * normal(*parameter.shape, seed=seed)
    return kernel


def silence_white_terms(kernel):
    for part in (*kernel.pace.score_kernels, *kernel.residual_in_time.base_kernel.kernels):
        part.raw_outputscale.data.view(-1)[0] = -30


def cells(sites, times):
    """Every site on every date, site by site."""
    return torch.cat([sites.repeat_interleave(len(times), 0), times.repeat(len(sites))[:, None]], 1)


def dense(kernel, x):
    """The formula of CubeKernel's docstring, written out."""
    step, lag = x[:, None, :-1] - x[:, :-1], (x[:, None, -1] - x[:, -1]).abs()
    phi = kernel.cpace.eigenfunctions(x[:, -1])
    white, exponential, gaussian = kernel.residual_in_time.base_kernel.kernels
    scale = kernel.residual_in_time.scale_fn
    distances = [(3 * ((step @ m) * step).sum(-1) + 1e-300).sqrt() for m in kernel.metrics]
    total = 0
    for j, in_space in enumerate([(step == 0).all(-1), *((1 + r) * (-r).exp() for r in distances)]):
        sigma = scale.date_variance(x[:, -1])[:, 0] ** (scale.power[j] / 2)
        in_time = white.outputscale[j] * (lag == 0)
        in_time += (
            exponential.outputscale[j] * (-lag / exponential.base_kernel.lengthscale[j]).exp()
        )
        bell = (-((lag / gaussian.base_kernel.lengthscale[j]) ** 2) / 2).exp()
        in_time = (in_time + gaussian.outputscale[j] * bell) * sigma[:, None] * sigma
        total = total + in_space * ((phi * kernel.eigenvalues[j]) @ phi.T + in_time)
    return total


def test_kernel_is_cpace_plus_the_residual():
    times = torch.tensor([0.0, 1.0, 2.5, 6.0]).double()
    kernel, x = make_kernel(times), cells(3 * normal(5, 3), times)
    torch.testing.assert_close(kernel(x).to_dense(), dense(kernel, x))
    torch.testing.assert_close(kernel(x, diag=True), dense(kernel, x).diagonal())


@pytest.mark.parametrize(("dtype", "error"), [(torch.float64, 1e-9), (torch.float32, 5e-7)])
def test_blocks_equal_dense_on_far_and_wide_sites(monkeypatch, dtype, error):
    times = torch.tensor([0.0, 1.0, 2.5]).double()
    kernel = make_kernel(times)
    sites = 1e6 + 300 * normal(3, 3).repeat(4, 1) + normal(12, 3, seed=1)
    for part in (kernel.ranges, kernel.residual_in_time):
        monkeypatch.setattr(part, "forward", lambda *a, **k: pytest.fail("took the generic path"))
    in_space = kernel.in_space(sites, sites[4:], dtype)
    assert in_space.dtype == dtype
    in_space = torch.cat([torch.eye(12)[None, :, 4:], in_space])
    ours = torch.einsum("jab,jst->asbt", in_space.double(), kernel.in_time(times, times[1:]))
    expected = dense(kernel, cells(sites, times)).view(12, 3, 12, 3)[:, :, 4:, 1:]
    torch.testing.assert_close(ours, expected, rtol=0, atol=error * expected.max().item())


def assert_same_with_gradients(ours, expected, inputs):
    torch.testing.assert_close(ours, expected)
    weights = normal(*ours.shape, seed=9)
    torch.testing.assert_close(*(torch.autograd.grad(v, inputs, weights) for v in (ours, expected)))


def test_matern_and_its_gradients_equal_dense_on_coincident_and_remote_sites():
    first, second, roots = normal(2, 4, 3), normal(2, 5, 3, seed=1), normal(3, 3, 3, seed=2)
    second[:, 0], second[:, 1] = first[:, 2], 1e3
    inputs = [x.requires_grad_() for x in (first, second, roots)]
    steps = torch.einsum("pnmd,jde->jpnme", first[:, :, None] - second[:, None], roots)
    r = (3 * steps.square().sum(-1) + 1e-300).sqrt()
    assert_same_with_gradients(matern(*inputs, torch.float64), (1 + r) * (-r).exp(), inputs)


def test_covariance_between_cells_and_its_gradients_equal_dense():
    inputs = a, b = normal(3, 2, 4, 4).requires_grad_(), normal(3, 2, 5, 5, seed=1).requires_grad_()
    site, date = (torch.tensor(np.random.default_rng(n).integers(n, size=(2, 9))) for n in (4, 5))
    expected = [
        (a[:, p, s[:, None], s] * b[:, p, t[:, None], t]).sum(0)
        for p, (s, t) in enumerate(zip(site, date, strict=True))
    ]
    assert_same_with_gradients(between_cells(a, b, site, date), torch.stack(expected), inputs)


@pytest.mark.parametrize(("dtype", "error"), [(torch.float64, 1e-7), (torch.float32, 1e-4)])
def test_patch_likelihood_and_gradients_equal_dense(monkeypatch, dtype, error):
    times = torch.tensor([0.0, 1.0, 2.5, 6.0]).double()
    kernel, sites, values = make_kernel(times), 3 * normal(2, 7, 3), gappy(2, 7, 4)
    monkeypatch.setattr(
        CubeKernel, "forward", lambda *a, **k: pytest.fail("evaluated cell by cell")
    )
    covariance = kernel.in_space, kernel.in_time(times)[:, None], NOISE
    ours = patch_log_density(*covariance, Patches.of(sites, values), dtype)
    assert ours.dtype == dtype

    expected = []
    for patch, y in zip(sites, values.flatten(1), strict=True):
        x, y = cells(patch, times)[y.isfinite()], y[y.isfinite()]
        covariance = dense(kernel, x) + NOISE * torch.eye(len(y))
        expected.append(MultivariateNormal(0 * y, covariance).log_prob(y))
    torch.testing.assert_close(ours.double(), torch.stack(expected), rtol=error, atol=error)
    gradients = (torch.autograd.grad(sum(v), list(kernel.parameters())) for v in (ours, expected))
    for got, wanted in zip(*gradients, strict=True):
        torch.testing.assert_close(got, wanted, rtol=10 * error, atol=10 * error)


def test_a_kernel_with_more_components_starts_from_one_with_fewer():
    times = torch.arange(4).double()
    fewer, functions = make_kernel(times), Tabulated(times, normal(4, 3))
    more = CubeKernel(3, 9.0, functions, [1.0] * 3, Tabulated(times, times[:, None]), 1.0).double()
    last = more.eigenvalues[:, 2:]
    more.start_from(fewer)
    torch.testing.assert_close(more.metrics, fewer.metrics)
    torch.testing.assert_close(more.eigenvalues, torch.hstack([fewer.eigenvalues, last]))
    torch.testing.assert_close(more.cpace.eigenfunctions(times), normal(4, 3))


@pytest.mark.parametrize("share", [-9, 0.1, 0.4, 0.9, 9])
def test_history_is_the_conditional_mean_given_the_other_dates(monkeypatch, share):
    root, observed = normal(6, 6), gappy(9, 6, share=share).isfinite()
    sizes, cholesky = [], torch.linalg.cholesky
    monkeypatch.setattr(torch.linalg, "cholesky", lambda a: sizes.append(a.size(-1)) or cholesky(a))
    covariance = root @ root.T + torch.eye(6)
    weights = history_weights(covariance, observed, torch.arange(6))
    assert sizes[-1] == min(observed.sum(1).max(), (~observed).sum(1).max())
    for site, date in np.ndindex(9, 6):
        others = observed[site] & (torch.arange(6) != date)
        expected = torch.zeros(6).double()
        expected[others] = torch.linalg.solve(
            covariance[others][:, others], covariance[others, date]
        )
        torch.testing.assert_close(weights[site, date], expected)
    some = torch.tensor([1, 4])
    torch.testing.assert_close(history_weights(covariance, observed, some), weights[:, some])


@torch.no_grad()
def swept(kernel, points, times, curves, noise=NOISE, familiar=False, covariate=0, offset=0):
    search, zeros = NeighbourSearch(points.numpy()), torch.zeros_like(curves)
    sweep = Sweep(
        kernel,
        noise,
        search,
        points,
        times,
        curves,
        zeros + covariate,
        zeros[0] + offset,
        0.6,
        np.ones(len(times), bool),
        familiar,
    )
    mean, variance = torch.full_like(curves, np.nan), torch.full_like(curves, np.nan)
    for batch, _ in sweep.predict(curves.isnan().numpy()):
        mean[batch.sites, batch.dates], variance[batch.sites, batch.dates] = batch[2:4]
    return mean[curves.isnan()], variance[curves.isnan()] + noise


def joint(kernel, points, times):
    x = cells(torch.nn.functional.pad(points, (0, 1)), times)
    return dense(kernel, x).detach() + NOISE * torch.eye(len(x))


def exact(covariance, curves):
    seen = curves.flatten().isfinite()
    gain = torch.linalg.solve(covariance[seen][:, seen], covariance[seen][:, ~seen])
    variance = covariance.diagonal()[~seen] - (gain * covariance[seen][:, ~seen]).sum(0)
    return gain.T @ curves.flatten()[seen], variance


@pytest.mark.parametrize(("n_dates", "familiar"), [(1, False), (2, False), (2, True)])
def test_sweep_is_exact_when_histories_lose_nothing(n_dates, familiar):
    times = torch.arange(n_dates).double()
    kernel, points, curves = make_kernel(times), 4 * normal(40, 2), gappy(40, n_dates)
    expected = exact(joint(kernel, points, times), curves)
    ours = swept(kernel, points, times, curves, familiar=familiar)
    torch.testing.assert_close(ours, expected, rtol=1e-6, atol=1e-6)


def test_sweep_uses_the_likeness_of_sites_and_the_error_of_the_mean():
    times, sites, curves = torch.zeros(1).double(), 4 * normal(40, 3), gappy(40, 1)
    kernel = make_kernel(times)
    covariance = dense(kernel, cells(sites, times)).detach() + NOISE * torch.eye(40) + 0.7
    ours = swept(kernel, sites[:, :2], times, curves, covariate=sites[:, 2:], offset=0.7)
    torch.testing.assert_close(ours, exact(covariance, curves), rtol=1e-6, atol=1e-6)


def test_searching_in_parts_finds_the_same_neighbours(monkeypatch):
    times, parts, others = torch.arange(3).double(), [], blocks.BlockFinder._others
    data = make_kernel(times), 4 * normal(300, 2), times, gappy(300, 3)
    expected = swept(*data)
    monkeypatch.setattr(blocks, "_TARGETS_AT_ONCE", 100)
    monkeypatch.setattr(
        blocks.BlockFinder, "_others", lambda *a: parts.append(len(a[1])) or others(*a)
    )
    torch.testing.assert_close(swept(*data), expected)
    assert max(parts) <= 3 < sum(parts)


@pytest.fixture
def precisions(monkeypatch):
    """The dtype of each call to `krige`, in sweeps that all count as large."""
    dtypes, krige = [], sweep_module.krige
    monkeypatch.setattr(sweep_module, "_MANY_GAPS", 1)
    monkeypatch.setattr(sweep_module, "krige", lambda *a: dtypes.append(a[1].dtype) or krige(*a))
    return dtypes


@pytest.mark.parametrize("n_dates", [1, 2])
def test_large_sweeps_run_in_float32_and_equal_dense(precisions, n_dates):
    times = torch.arange(n_dates).double()
    kernel, points, curves = make_kernel(times), 4 * normal(40, 2), gappy(40, n_dates)
    expected = exact(joint(kernel, points, times), curves)
    torch.testing.assert_close(swept(kernel, points, times, curves), expected, rtol=0, atol=1e-4)
    assert set(precisions) == {torch.float32}


@pytest.mark.parametrize("setting", ["autocast", "high", "medium"])
def test_sweeps_avoid_float32_while_its_products_are_coarse(precisions, setting):
    times = torch.arange(2).double()
    kernel, points, curves = make_kernel(times), 4 * normal(40, 2), gappy(40, 2)
    expected = exact(joint(kernel, points, times), curves)
    try:
        if setting != "autocast":
            torch.set_float32_matmul_precision(setting)
        with torch.autocast("cpu", enabled=setting == "autocast"):
            ours = swept(kernel, points, times, curves)
    finally:
        torch.set_float32_matmul_precision("highest")
    torch.testing.assert_close(ours, expected, rtol=1e-6, atol=1e-6)
    assert set(precisions) == {torch.float64}


@pytest.mark.parametrize("nugget", [1e-5, 1e-8])  # float32 factorises the first, but badly
def test_sweeps_of_data_without_noise_return_to_float64(precisions, nugget):
    times, noise = torch.zeros(1).double(), torch.tensor(nugget).double()
    kernel, points = make_kernel(times), 0.02 * normal(40, 2)
    silence_white_terms(kernel)
    curves = 0 * gappy(40, 1) + points[:, :1]
    expected = exact(
        joint(kernel, points, times) + (noise - NOISE) * torch.eye(40).double(), curves
    )
    ours = swept(kernel, points, times, curves, noise)
    torch.testing.assert_close(ours, expected, rtol=1e-4, atol=1e-8)
    assert precisions == [torch.float32, torch.float64]


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_threads_share_a_large_sweep_and_change_nothing(monkeypatch, precisions, mode):
    times, seen, krige = torch.arange(5).double(), set(), sweep_module.krige
    data = make_kernel(times), 4 * normal(300, 2), times, gappy(300, 5)
    monkeypatch.setattr(sweep_module, "_ENTRIES_AT_ONCE", 1)
    monkeypatch.setattr(sweep_module, "_WEIGHTS_AT_ONCE", 500)
    monkeypatch.setattr(
        sweep_module, "krige", lambda *a: seen.add(threading.get_ident()) or krige(*a)
    )
    results, count = [], torch.get_num_threads
    before = count()
    for threads in (1, 2):
        seen.clear()
        monkeypatch.setattr(torch, "get_num_threads", lambda threads=threads: count() and threads)
        with mode():
            results.append(swept(*data, familiar=True))
        assert (threading.get_ident() in seen) == (threads == 1)
    torch.testing.assert_close(*results, rtol=0, atol=1e-5)
    assert count() == before


def test_an_interrupted_sweep_leaves_no_threads(monkeypatch, precisions):
    def interrupt(*_):
        raise KeyboardInterrupt

    times, before = torch.arange(2).double(), set(threading.enumerate())
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    monkeypatch.setattr(sweep_module, "krige", interrupt)
    with pytest.raises(KeyboardInterrupt):
        swept(make_kernel(times), 4 * normal(300, 2), times, gappy(300, 2))
    assert set(threading.enumerate()) <= before


COUNT_THREADS = """
import re, torch
from gpfda_torch.cube.core.workers import workers

def counts(_=None):
    return set(re.findall(r"_get_max_threads\\(\\) : (\\d+)", torch.__config__.parallel_info()))

torch.set_num_threads(2)
before = counts()
with workers(torch.device("cpu"), True) as each:
    assert list(each(counts, [0])) == [{"1"}]
assert counts() == before
"""


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere torch's libraries are linked apart")
def test_workers_start_no_teams_after_the_user_sets_a_count():
    """In a process of its own, since torch cannot unset the count."""
    subprocess.run([sys.executable, "-c", COUNT_THREADS], check=True)


@pytest.mark.parametrize("familiar", [False, True])
def test_sweep_reports_the_true_variance_of_its_approximate_predictor(monkeypatch, familiar):
    """The predictor is linear, so its weights can be read off and its error found densely."""
    monkeypatch.setattr(blocks, "_FAMILIAR", blocks.Sizes(5, 0, 3, True))
    monkeypatch.setattr(blocks, "_UNFAMILIAR", blocks.Sizes(5, 4, 3, False))
    monkeypatch.setattr(sweep_module, "_WINDOW_LIMITS", (4, 4))
    monkeypatch.setattr(sweep_module, "_BLOCKS_PER_TILE", 2)
    times = torch.tensor([0.0, 1.0, 2.0, 4.0, 5.0]).double()
    kernel, points, curves = make_kernel(times), 3 * normal(12, 2), gappy(12, 5)
    curves[:, 2] = curves[3] = np.nan
    seen, covariance = curves.flatten().isfinite(), joint(kernel, points, times)

    units = torch.eye(60).double()
    impulses = [(0 * curves + unit.view(12, 5)) for unit in units[seen]]
    weights = torch.stack(
        [swept(kernel, points, times, y, familiar=familiar)[0] for y in impulses], dim=1
    )
    errors = units[~seen] - weights @ units[seen]
    variance = swept(kernel, points, times, curves, familiar=familiar)[1]
    torch.testing.assert_close(variance, (errors @ covariance @ errors.T).diagonal())
    best = exact(covariance, curves)[1]
    assert (variance >= best - 1e-9).all()
    assert (variance > best + 1e-4).any()


@torch.no_grad()
@pytest.mark.parametrize("window", [9, 5])
def test_network_mean_equals_dense_in_each_window(monkeypatch, window):
    for name, value in [("_WINDOW", window), ("_MARGIN", 1), ("_SITES_AT_ONCE", 5)]:
        monkeypatch.setattr(network, name, value)
    times, offset = torch.arange(9).double() ** 1.2, normal(9).square()
    kernel, points, curves = make_kernel(times), 3 * normal(12, 2), gappy(12, 9)
    curves[:, 2] = curves[3] = np.nan
    gaps = curves.isnan()
    ours = network.network_mean(
        kernel,
        NOISE,
        torch.nn.functional.pad(points, (0, 1)),
        times,
        curves,
        offset,
        gaps.numpy(),
        1e-10,
    )

    covariance = joint(kernel, points, times) + offset.diag().repeat(12, 12)
    for first, start in [(0, 0), (3, 2), (6, 4)] if window == 5 else [(0, 0), (3, 0), (6, 0)]:
        inside = (torch.arange(9) >= start) & (torch.arange(9) < start + window)
        expected = curves.where(inside, np.nan)
        expected[expected.isnan()] = exact(covariance, expected)[0]
        core = slice(first, first + 3)
        torch.testing.assert_close(ours[:, core][gaps[:, core]], expected[:, core][gaps[:, core]])


@torch.no_grad()
def test_columns_that_share_their_gaps_share_the_factorisations(precisions):
    times, points = torch.arange(4).double(), 4 * normal(200, 2)
    curves = gappy(200, 4)[..., None] + normal(200, 4, 3, seed=7)
    kernel, gaps = make_kernel(times), curves[..., 0].isnan()
    data = NeighbourSearch(points.numpy()), points, times, curves, 0 * gaps.double(), 0 * times
    mean = curves.clone()
    for batch, _ in Sweep(kernel, NOISE, *data, 0.6, np.ones(4, bool), False).predict(gaps.numpy()):
        mean[batch.sites, batch.dates] = batch.mean
    together = len(precisions)
    for column in range(3):
        alone = swept(kernel, points, times, curves[..., column].contiguous())[0]
        torch.testing.assert_close(mean[gaps][:, column], alone, rtol=0, atol=1e-4)
    assert len(precisions) == 4 * together


@pytest.mark.parametrize("n_dates", [1, 2])
def test_isolated_gaps_get_their_nearest_neighbours(monkeypatch, n_dates):
    monkeypatch.setattr(blocks, "_IMAGE", blocks.Sizes(64, 0, 32, False))
    times, points = torch.arange(n_dates).double(), torch.cartesian_prod(*[torch.arange(24.0)] * 2)
    kernel, curves = make_kernel(times), gappy(576, n_dates, share=-0.1)
    best = exact(joint(kernel, points.double(), times), curves)[1]
    data = kernel, points.double(), times, curves
    ours = swept(*data, familiar=n_dates > 1)[1] / best
    monkeypatch.setattr(blocks, "_CLEAR", 2)
    in_large_blocks = swept(*data, familiar=n_dates > 1)[1] / best
    assert ours.min() > 1 - 1e-9
    assert ours.mean() < 1.05
    assert in_large_blocks.mean() > 1.1


def test_roughness_follows_the_nearby_innovations():
    innovations = torch.tensor([[3.0] * 10 + [0.1] * 10])
    near_first = torch.tensor([1.0] * 10 + [99.0] * 10)
    distances = torch.stack([near_first, near_first.flip(0), near_first * np.inf])[None]
    rough, calm, alone = local_roughness(innovations, distances)[0]
    assert rough > 4
    assert calm < 0.5
    assert alone == 1


@pytest.fixture
def factors():
    return FactorModel(normal(7), normal(7, 3, seed=1), 0.1 + normal(7, seed=2).square())


def test_factor_likelihood_equals_dense(factors):
    curves, covariance = gappy(5, 7), factors.loadings @ factors.loadings.T + factors.noise.diag()
    for curve, ours in zip(curves, factors.log_likelihood(curves), strict=True):
        seen = curve.isfinite()
        expected = MultivariateNormal(factors.mean[seen], covariance[seen][:, seen])
        constant = seen.sum() * np.log(2 * np.pi) / 2
        assert ours - constant == pytest.approx(expected.log_prob(curve[seen]))


def test_left_out_scores_equal_scores_without_the_date(factors):
    curves = gappy(5, 7)
    ours = factors.leading_score_without_each_date(curves)
    for date in range(7):
        without = curves.index_fill(1, torch.tensor(date), np.nan)
        torch.testing.assert_close(ours[:, date], factors.leading_score(without))


def test_em_recovers_a_mean_and_a_component_through_gaps():
    t = torch.linspace(0, 6, 15).double()
    curves = t + 2 * normal(3000, 1) + normal(3000, 1, seed=5) * t.sin() + 0.2 * gappy(3000, 15)
    model = fit_factors(curves, torch.ones(15, 1).double(), normal(15, 1), iterations=30)
    truth = 4 + t.sin()[:, None] * t.sin()
    torch.testing.assert_close(model.loadings @ model.loadings.T, truth, rtol=0, atol=0.25)
    torch.testing.assert_close(model.mean, t, rtol=0, atol=0.15)
    assert model.noise.mean() == pytest.approx(0.04, rel=0.1)


def test_trend_bridges_empty_dates_and_distrusts_poor_ones():
    t = torch.arange(40).double()
    truth, errors = (t / 5).sin(), torch.full_like(t, 1e-6)
    estimates = truth.clone()
    estimates[10], errors[10] = 0, np.inf
    estimates[20], errors[20] = 3, 25
    mean, variance = smooth_trend(t, estimates, errors, torch.ones(40, 1).double(), NOISE / 10)
    torch.testing.assert_close(mean, truth, rtol=0, atol=0.03)
    assert variance[[10, 20]].min() > 100 * variance[5]


@torch.no_grad()
@pytest.mark.parametrize("noise", [0.05, 1e-6])
def test_a_loose_network_mean_uses_float32_if_that_converges(monkeypatch, noise):
    dtypes, solve = [], network.conjugate_gradients
    monkeypatch.setattr(
        network, "conjugate_gradients", lambda *a, **k: dtypes.append(a[1].dtype) or solve(*a, **k)
    )
    times, noise = torch.arange(9).double(), torch.tensor(noise).double()
    kernel, points, curves = make_kernel(times), noise**0.5 * normal(12, 2), gappy(12, 9)
    silence_white_terms(kernel)
    data = torch.nn.functional.pad(points, (0, 1)), times, curves, 0 * times, curves.isnan().numpy()
    ours = network.network_mean(kernel, noise, *data, network.LOOSE)[curves.isnan()]
    assert dtypes == [torch.float32] + [torch.float64] * bool(noise < 0.01)
    covariance = joint(kernel, points, times) - NOISE * torch.eye(108) + noise * torch.eye(108)
    torch.testing.assert_close(ours, exact(covariance, curves)[0], rtol=0, atol=0.02)
