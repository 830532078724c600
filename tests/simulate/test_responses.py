"""Lian's simulations."""

import numpy as np
import pytest

from gpfda_torch.simulate import curve_responses


def test_covariates_are_scaled_brownian_motion_and_seeded():
    data = curve_responses("regression", n_new=4000)
    assert 0 <= data.x_new[:, 0].min() < data.x_new[:, 0].max() <= 5
    assert np.var(data.x_new[:, -1] - data.x_new[:, 0]) == pytest.approx(25, rel=0.1)
    np.testing.assert_array_equal(curve_responses(seed=3).y, curve_responses(seed=3).y)
    assert not np.allclose(curve_responses(seed=3).y, curve_responses(seed=4).y)


def test_the_regression_is_the_integral():
    data = curve_responses("regression", n_new=2)
    integrand = 2 * np.sin(2 * np.pi * (data.t[7] - data.t)) * data.x_new**2
    np.testing.assert_allclose(data.truth[:, 7], np.trapezoid(integrand, data.t))


def test_the_oracle_is_the_dense_conditional_mean():
    data = curve_responses(n_curves=6, n_times=40, n_new=3)
    x = np.vstack([data.x, data.x_new])
    a = 2 * np.exp(-((x[:, None] - x[:6]) ** 2).sum(-1) / 20**2)
    k = np.exp(-(((data.t[:, None] - data.t) / 0.2) ** 2))
    weights = np.linalg.solve(np.kron(a[:6], k) + 0.05 * np.eye(240), data.y.ravel())
    np.testing.assert_allclose(data.oracle.ravel(), np.kron(a[6:], k) @ weights, atol=1e-9)


def test_an_unknown_kind():
    with pytest.raises(ValueError, match=r"kind must be one of .* not 'linear'"):
        curve_responses("linear")
