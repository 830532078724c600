import numpy as np
import pytest
import torch

import gpfda_torch as gf


def correlation(scenario, k, a, b):
    """Austin's formulas, written out."""
    distance = np.linalg.norm(a - b)
    if scenario == "A":
        return float(distance == 0)
    if scenario == "B":
        return np.exp(-distance / 2)
    if scenario == "C":
        z = 3**0.5 * distance / (3, 1.5)[k]
        return (1 + z) * np.exp(-z)
    left, right = (1 / (1 + np.exp([-s, s])) for s in (a, b))
    total = left**2 + right**2
    return (np.sqrt(2 * left * right / total) * np.exp(-((a - b) ** 2) / total)).mean(0).prod()


@pytest.mark.parametrize("scenario", "ABCD")
def test_scores_are_drawn_from_the_stated_covariance(scenario):
    data = gf.simulate.spatial_curves(scenario, seed=1, shape=(20, 16))
    for k, (kernel, eigenvalue) in enumerate(zip(data.kernel.score_kernels, (4, 1), strict=True)):
        covariance = kernel(torch.tensor(data.grid)).to_dense().detach().numpy()
        wanted = [eigenvalue * correlation(scenario, k, data.grid[150], s) for s in data.grid]
        np.testing.assert_allclose(covariance[150], wanted, atol=1e-10)
        white = np.linalg.solve(np.linalg.cholesky(covariance), data.scores[:, k])
        assert white.var() == pytest.approx(1, abs=0.25)


def test_readings_are_sparse_noisy_values_of_the_truth():
    data = gf.simulate.spatial_curves("B", shape=(20, 16))
    angle = np.pi * data.times / 10
    curves = data.times + np.sin(data.times) - data.scores @ [np.cos(angle), np.sin(angle)] / 5**0.5
    np.testing.assert_allclose(data.truth, curves)
    sites, index, counts = np.unique(data.sites, axis=0, return_inverse=True, return_counts=True)
    np.testing.assert_array_equal(sites, data.grid[data.seen])
    assert (len(sites), counts.min(), counts.max()) == (160, 6, 12)
    errors = data.y - data.truth[data.seen][index, np.searchsorted(data.times, data.t)]
    assert errors.var() == pytest.approx(0.25, rel=0.12)


def test_the_seed_alone_decides():
    first, again, other = (gf.simulate.spatial_curves("D", s, shape=(5, 4)) for s in (3, 3, 4))
    np.testing.assert_array_equal(first.y, again.y)
    assert not np.allclose(first.truth, other.truth)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"scenario": "E"}, "scenario must be one of .* not 'E'"),
        ({"shape": 8}, "two axes, not 8"),
        ({"shape": (8, 0)}, "at least 1, not 0"),
        ({"n_seen": 21}, "n_seen is 21, but the grid has only 20"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(ValueError, match=message):
        gf.simulate.spatial_curves(**{"scenario": "A", "shape": (5, 4), **settings})
