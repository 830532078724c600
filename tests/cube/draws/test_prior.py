"""The parts of a draw from the prior, against the covariances that they should have."""

import numpy as np
import pytest
import torch
from scipy import stats

from gpfda_torch.cube.core.matern import matern
from gpfda_torch.cube.draws import features, roots
from gpfda_torch.cube.draws.normals import site_keys, site_normals
from gpfda_torch.cube.draws.roots import TimeRoot
from tests.cube.test_algebra import make_kernel, normal

CPU = torch.device("cpu")


def test_a_site_has_the_same_normal_values_in_any_company():
    points = np.indices((40, 50)).reshape(2, -1).T - 20.0
    values = site_normals(site_keys(points, CPU), 51, seed=3)
    assert torch.equal(
        site_normals(site_keys(points[::-7] + 1e-9, CPU), 9, 3), values.flip(0)[::7, :9]
    )
    assert stats.kstest(values.flatten(), "norm").pvalue > 0.01
    other = site_normals(site_keys(points, CPU), 51, seed=4)
    for first, second in [
        (values[1:], values[:-1]),
        (values[:, 1:], values[:, :-1]),
        (values, other),
    ]:
        assert (first * second).mean().abs() < 0.015


def test_sites_at_one_place_have_their_own_values():
    assert len(site_keys(np.zeros((5, 2)), CPU).unique()) == 5


@torch.no_grad()
@pytest.mark.parametrize(("exact", "tolerance"), [(1024, 1e-8), (30, 0.03)])
def test_the_root_in_time_has_the_covariance(monkeypatch, exact, tolerance):
    for name, size in {"_EXACT": exact, "_RUN": 10, "_RECENT": 15, "_SPREAD": 15}.items():
        monkeypatch.setattr(roots, name, size)
    times = torch.arange(100).double() + 0.3 * normal(100).tanh()
    covariance = make_kernel(times).in_time(times)
    root = TimeRoot(lambda i, j: covariance[:, i[:, None], j], 100, CPU)
    factor = root.colour(torch.eye(100).double().repeat(5, 1, 1))
    assert len(root._runs) == (1 if exact > 100 else 8)
    assert (factor @ factor.mT - covariance).norm() < tolerance * covariance.norm()


@torch.no_grad()
@pytest.mark.parametrize("n_sites", [6, 40])  # fewer than the features, and more
def test_random_features_have_the_matern_covariance(monkeypatch, n_sites):
    monkeypatch.setattr(features, "_FEATURES", 32)
    times, sites = torch.arange(2).double(), 100 + 2 * normal(n_sites, 3)
    sites[1] = sites[0] + 0.1
    kernel = make_kernel(times)
    in_time, stretches = kernel.in_time(times)[1:], kernel.roots
    root = TimeRoot(lambda i, j: in_time[:, i[:, None], j], 2, CPU)
    draws = [features.matern_draws(sites, stretches, root, (2, 8), seed) for seed in range(1000)]
    draws = torch.cat(draws, dim=2).flatten(0, 1).double()
    expected = sum(
        map(torch.kron, matern(sites, sites, stretches, torch.float64), in_time)
    ).detach()
    assert (draws.cov() - expected).norm() < 0.05 * expected.norm()
    # The fine detail, which is all that kriging leaves, is a small part of that.
    step = expected[0, 0] + expected[2, 2] - 2 * expected[0, 2]
    assert float((draws[0] - draws[2]).var()) == pytest.approx(float(step), rel=0.1)
