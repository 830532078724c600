"""The correction against dense cokriging, and its regression against a plain one."""

import numpy as np
import pytest
import torch

from gpfda_torch.cube.covariates.cokriging import Evidence, _CrossValidation, fit_cokriging
from tests.cube.test_algebra import exact, gappy, joint, make_kernel, normal, swept


def test_with_one_covariance_the_correction_is_cokriging():
    """For the covariance B ⊗ K, the coefficient on the other variable's error is B_12 / B_22."""
    times, points, first = torch.arange(2).double(), 4 * normal(30, 2), gappy(30, 2)
    kernel, second, gaps = make_kernel(times), normal(30, 2, seed=5), first.isnan()
    between = torch.tensor([[1.0, 0.6], [0.6, 0.9]]).double()
    expected = exact(
        torch.kron(between, joint(kernel, points, times)), torch.stack([first, second])
    )[0]
    own, other = (swept(kernel, points, times, y)[0] for y in (first, second + 0 * first))
    torch.testing.assert_close(
        own + 0.6 / 0.9 * (second[gaps] - other), expected, rtol=0, atol=1e-5
    )


def test_residuals_are_those_of_a_ridge_regression_on_the_other_folds():
    features, target, fold = normal(50, 4), normal(50, seed=1), torch.arange(50) % 5
    subset = torch.tensor([True, False, True, True])
    residuals = _CrossValidation(features, target, fold).residuals(subset, 0.1)
    for k in range(5):
        x, y = features[fold != k][:, subset], target[fold != k]
        fitted = features[fold == k][:, subset] @ torch.linalg.solve(
            x.T @ x + 5 * torch.eye(3), x.T @ y
        )
        torch.testing.assert_close(residuals[fold == k], target[fold == k] - fitted)


def evidence(seed, count=4000):
    ones = torch.ones(count, 2, dtype=bool)
    return Evidence(
        normal(count, 2, seed=seed), normal(count, 3, seed=seed + 1), ones, ones[:, 0].double()
    )


def test_a_coefficient_that_changes_with_the_level_is_learned_with_its_variance():
    def error(data, seed):
        return data.errors[:, 0] * (0.7 + 0.3 * data.modulators[:, 1].tanh()) + 0.5 * normal(
            4000, seed=seed
        )

    hidden, new = evidence(0), evidence(10)
    hidden, new = (own._replace(variance=0.78 * own.variance) for own in (hidden, new))
    fitted = fit_cokriging(hidden, error(hidden, 20), torch.arange(4000) // 50, torch.arange(2))
    change, variance = fitted.correct(new)
    assert (error(new, 21) - change).std() == pytest.approx(0.5, rel=0.05)
    assert variance.mean().sqrt() == pytest.approx(0.5, rel=0.1)
    assert fitted.gains[0] > 0.6 > 0.01 > fitted.gains[1]


@pytest.mark.parametrize("seed", range(3))
def test_noise_gives_no_correction(seed):
    groups = torch.tensor(np.arange(4000) // 400)
    assert fit_cokriging(evidence(seed), normal(4000, seed=99), groups, torch.arange(2)) is None
