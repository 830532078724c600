"""Joint draws and smoothed readings, against the dense Gaussian process."""

import numpy as np
import pytest
import torch
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood

from gpfda_torch.cube import conditioned, inputs
from gpfda_torch.cube.core.tables import as_curves
from gpfda_torch.cube.draws import any_kernel, errors
from gpfda_torch.cube.model import CubeModel
from gpfda_torch.cube.predict.network import network_mean
from gpfda_torch.cube.predict.sweep import Sweep
from gpfda_torch.inference.likelihood.dense import matrix
from gpfda_torch.support.neighbours import NeighbourSearch
from tests.cube import test_module
from tests.cube.test_algebra import NOISE, cells, gappy, joint, make_kernel, normal
from tests.cube.test_module import KERNELS, build
from tests.eo.answers import MEASURED


def conditional(covariance, seen, noise):
    gain = torch.linalg.solve((covariance + noise.diag())[seen][:, seen], covariance[seen])
    return covariance - covariance[:, seen] @ gain


def correlation(covariance):
    std = covariance.diagonal().sqrt()
    return covariance / std / std[:, None]


@torch.no_grad()
def assert_dense(model, noise, count=4000, noisy=False, tolerance=0.09):
    everywhere = torch.ones_like(model.values, dtype=torch.bool)
    draws = model.sample(count, everywhere, noisy, seed=0).flatten(1)
    prior, noise = (
        matrix(model.covar_module, test_module.inputs(model)),
        noise.expand(draws.size(1)),
    )
    expected = conditional(prior, model.values.flatten().isfinite(), noise) + noisy * noise.diag()
    std, mean = expected.diagonal().sqrt(), test_module.posterior(model, noise)[0].flatten()
    assert ((draws.mean(0) - mean) / std).abs().max() < tolerance
    assert ((draws.T.cov() - expected) / std / std[:, None]).abs().max() < tolerance


@pytest.mark.parametrize("kernel", KERNELS)
def test_the_modules_draws_have_the_dense_covariance(kernel):
    model = build(kernel, n_sites=8, n_dates=4)
    assert_dense(model, model.likelihood.noise)


def test_so_do_new_measurements_with_fixed_noise_and_dates_in_any_order():
    fixed = (normal(4, 8, seed=5).square() + 0.01).flatten()
    model = build("varying", 8, 4, FixedNoiseGaussianLikelihood(fixed))
    model.times = model.times[[2, 0, 3, 1]]
    assert_dense(model, fixed, noisy=True)


@pytest.mark.parametrize("kernel", ["our sum", "one-sided"])
def test_so_do_those_of_the_blocks_and_of_a_sequential_prior(monkeypatch, kernel):
    calls, draw = [], any_kernel.prior_draws
    monkeypatch.setattr(conditioned, "few_sites", lambda observed: False)
    monkeypatch.setattr(conditioned, "_ENTRIES_AT_ONCE", 80 * 1500)
    monkeypatch.setattr(any_kernel, "_EXACT_SITES", 10)
    monkeypatch.setattr(any_kernel, "_NEIGHBOURS", 6)
    monkeypatch.setattr(any_kernel, "prior_draws", lambda *a: calls.append(1) or draw(*a))
    model = build(kernel, n_sites=40, n_dates=2)
    assert_dense(model, model.likelihood.noise, tolerance=0.15)
    assert calls


def test_the_modules_draws_follow_the_seed_and_fill_the_gaps():
    model = build().float()
    draws = model.sample(3, seed=1)
    assert draws.dtype == torch.float32
    assert torch.equal(draws.isfinite(), model.values.isnan().expand(3, -1, -1))
    torch.testing.assert_close(model.sample(3, seed=1), draws, equal_nan=True)
    torch.manual_seed(5)
    first, second = model.sample(3).nan_to_num(), model.sample(3).nan_to_num()
    torch.manual_seed(5)
    assert torch.equal(model.sample(3).nan_to_num(), first)
    assert not torch.equal(first, second)


def test_the_module_refuses_draws_that_do_not_fit(monkeypatch):
    monkeypatch.setattr(inputs, "capacity", lambda device: 1e9)
    with pytest.raises(MemoryError, match=r"10,000,000 draws of 60 cells would hold 4\.8 GB"):
        build().sample(10**7)
    with pytest.raises(ValueError, match="n_samples"):
        build().sample(0)


@pytest.fixture(scope="module")
def small():
    data = MEASURED[:4, :9, :9].copy()
    data[1, 2:7, 2:7] = data[2, :4, :4] = np.nan
    sites = np.indices(data.shape[1:]).reshape(2, -1).T.astype(float)
    table = sites, np.array([0.0, 1, 2, 4]), data.values.reshape(4, -1).astype(float)
    return CubeModel().fit(*table), table


@torch.no_grad()
def test_the_fills_draws_have_the_dense_correlation(small):
    model, (sites, times, values) = small
    gp, gaps = model.gps_[0], np.isnan(values) & (np.isfinite(values).sum(axis=0) >= 3)
    drawn = model.drawn_errors(sites, times, values, gaps, None, (), 2000, 0)
    drawn = torch.tensor(drawn.transpose(2, 1, 0)[gaps.T]).double()

    points = model.frame_.points(sites)
    curves = gp.usable(gp.baseline.anomalies(points, as_curves(values, "cpu"))).curves
    score = gp.by_likeness * gp.score_scale * gp.baseline.factors.leading_score(curves)
    x = cells(torch.column_stack([torch.tensor(points), score]), gp.baseline.times)
    prior = matrix(gp.kernel, x) + gp.baseline.trend_variance.diag().repeat(len(sites), len(sites))
    noise, wanted = gp.likelihood.noise.expand(len(x)), torch.tensor(gaps.T.flatten())
    expected = (conditional(prior, curves.flatten().isfinite(), noise) + noise.diag())[wanted][
        :, wanted
    ]
    assert (correlation(expected).triu(1) > 0.4).any()
    assert (drawn.corrcoef() - correlation(expected)).abs().max() < 0.15
    assert ((drawn.std(1) - 1).abs() < 0.15).all()


def test_a_draw_does_not_depend_on_how_many_are_made_or_at_once(small, monkeypatch):
    model, table = small
    many = model.drawn_errors(*table, np.isnan(table[2]), None, (), 11, 0)
    monkeypatch.setattr(errors, "ENTRIES_AT_ONCE", 1)
    few = model.drawn_errors(*table, np.isnan(table[2]), None, (), 6, 0)
    np.testing.assert_allclose(few, many[:6], atol=1e-4)


@torch.no_grad()
@pytest.mark.parametrize("n_dates", [1, 2])
def test_smoothing_equals_dense_kriging_of_the_signal(n_dates):
    times = torch.arange(n_dates).double()
    kernel, points, curves = make_kernel(times), 4 * normal(30, 2), gappy(30, n_dates)
    signal, seen = kernel.signal(0.0), curves.flatten().isfinite()
    total, part = (
        joint(kernel, points, times),
        joint(signal, points, times) - NOISE * torch.eye(len(seen)),
    )
    left_out = (total - part).diagonal()[:n_dates] - NOISE
    torch.testing.assert_close(kernel.nugget(times, 0.0), left_out)
    assert (left_out > 1e-3).all()
    gain = torch.linalg.solve(total[seen][:, seen], part[seen])
    mean, variance = curves.flatten()[seen] @ gain, part.diagonal() - (gain * part[seen]).sum(0)

    data = (
        NeighbourSearch(points.numpy()),
        points,
        times,
        curves,
        0 * curves.nan_to_num(),
        0 * times,
    )
    sweep = Sweep(kernel, NOISE, *data, 0.6, np.ones(n_dates, bool), False, signal=signal)
    everywhere, found = np.ones(curves.shape, bool), torch.zeros(2, *curves.shape).double()
    for batch, _ in sweep.predict(everywhere):
        found[:, batch.sites, batch.dates] = torch.stack(batch[2:4])
    # A reading's neighbours are those of its date, so with two dates it misses some.
    compared = ~seen if n_dates > 1 else torch.ones_like(seen)
    expected = torch.stack([mean, variance])
    torch.testing.assert_close(
        found.flatten(1)[:, compared], expected[:, compared], atol=1e-6, rtol=0
    )
    assert ((found[1].flatten() / variance - 1.05).abs() < 0.0501).all()
    sites = torch.nn.functional.pad(points, (0, 1))
    exact = network_mean(
        kernel, NOISE, sites, times, curves, 0 * times, everywhere, 1e-10, None, signal
    )
    torch.testing.assert_close(exact.flatten(), mean)
