import itertools

import numpy as np
import pytest
import torch

from gpfda_torch.basis import BSplineBasis
from gpfda_torch.basis.smoothing import NormalEquations, smooth, solve
from gpfda_torch.basis.tensor_product import TensorProductBasis


@pytest.fixture
def surface():
    """Wavy along the first axis, and straight along the second."""
    random, basis = np.random.default_rng(0), TensorProductBasis([BSplineBasis((0, 1), 7)] * 2)
    x = torch.tensor(random.random((300, 2)))
    y = (6 * x[:, 0]).sin() * (1 + x[:, 1]) + torch.tensor(random.normal(scale=0.2, size=300))
    return basis(x), y, basis.penalties()


def dense(design, y, penalties, weights):
    """The fitted values, the degrees of freedom and the GCV score, from the hat matrix."""
    design, y = design.numpy(), y.numpy()
    penalty = sum(float(w) * p.numpy() for w, p in zip(weights, penalties, strict=True))
    hat = design @ np.linalg.solve(design.T @ design + penalty, design.T)
    return hat @ y, hat.trace(), np.sum((y - hat @ y) ** 2) / (len(y) - 1.4 * hat.trace()) ** 2


def test_accumulated_equations_give_the_dense_solution(surface):
    design, y, penalties = surface
    equations = NormalEquations.of(design[:70], y[:70]) + NormalEquations.of(design[70:], y[70:])
    penalty = 0.01 * penalties[0] + 0.1 * penalties[1]
    fit, (fitted, freedom, _) = solve(equations, penalty), dense(*surface, [0.01, 0.1])
    np.testing.assert_allclose(design @ fit.coefficients, fitted, atol=1e-9)
    np.testing.assert_allclose(fit.freedom, freedom)
    np.testing.assert_allclose(fit.squares, np.sum((y.numpy() - fitted) ** 2))
    np.testing.assert_allclose(fit.root @ fit.root.T, (design.T @ design + penalty).inverse(), 1e-6)
    assert equations.count == 300


def test_gcv_beats_a_grid_and_weighs_each_axis(surface):
    design, y, penalties = surface
    with torch.device("meta"):
        fit, weights = smooth(NormalEquations.of(design, y), penalties)
    fitted, _, score = dense(*surface, weights)
    grid = itertools.product(np.logspace(-6, 2, 9), repeat=2)
    assert score <= min(dense(*surface, point)[2] for point in grid) * (1 + 1e-5)
    np.testing.assert_allclose(design @ fit.coefficients, fitted, atol=1e-6)
    assert weights[1] > 30 * weights[0]


@pytest.mark.parametrize("slope", [0.0, 3.0])
def test_fits_exact_data_with_fewer_points_than_functions(slope):
    basis, t = BSplineBasis((0, 1), 12), torch.linspace(0, 1, 5, dtype=torch.float64)
    fit, _ = smooth(NormalEquations.of(basis(t), slope * t), [basis.penalty()])
    np.testing.assert_allclose(basis(t) @ fit.coefficients, slope * t, atol=1e-5)
