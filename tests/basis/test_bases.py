import itertools
import math

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.integrate import quad_vec, simpson
from scipy.interpolate import BSpline, NdBSpline

from gpfda_torch.basis import BSplineBasis, FourierBasis
from gpfda_torch.basis.tensor_product import TensorProductBasis

DOMAIN = (-1.0, 3.0)
KNOTS = [-0.5, 0.1, 0.3, 2.0]
T = torch.tensor([-1.0, *KNOTS, *np.linspace(-0.97, 2.97, 23), 3.0], dtype=torch.float64)


def clamped(knots, order):
    sequence = np.r_[[DOMAIN[0]] * order, knots, [DOMAIN[1]] * order]
    return BSpline(sequence, np.eye(len(knots) + order), order - 1)


def wrapped(knots, order):
    size = len(knots) + 1
    tiled = np.concatenate([np.r_[DOMAIN[0], knots] + 4 * turn for turn in range(-9, 9)])
    sequence = tiled[9 * size - order + 1 : 10 * size + order]
    columns = np.eye(size)[np.arange(size + order - 1) % size]
    return BSpline(sequence, columns, order - 1, extrapolate="periodic")


def waves(t, derivative):
    columns = [np.full_like(t, derivative == 0)]
    for w in (np.pi / 2, np.pi):
        z = math.sqrt(2) * (1j * w) ** derivative * np.exp(1j * w * (t + 1))
        columns += [z.imag, z.real]
    return np.stack(columns, -1)


def integrated_products(reference, derivative):
    def products(t):
        values = reference(np.float64(t), derivative)
        return np.outer(values, values)

    return quad_vec(products, *DOMAIN, points=KNOTS, epsabs=1e-11)[0]


@pytest.mark.parametrize("order", [1, 2, 3, 4, 6])
@pytest.mark.parametrize("knots", [KNOTS, [0.3], []])
@pytest.mark.parametrize("periodic", [False, True])
def test_splines_derivatives_and_penalties_equal_scipy(order, knots, periodic):
    basis = BSplineBasis(DOMAIN, knots=knots, order=order, periodic=periodic)
    reference = (wrapped if periodic else clamped)(knots, order)
    t = torch.cat([T, T + 8.01, T - 4.01]) if periodic else T
    for m in range(order):
        assert_allclose(basis(t, m), reference(t, m), rtol=1e-9, atol=1e-9)
        assert_allclose(basis.penalty(m), integrated_products(reference, m), rtol=1e-8, atol=1e-8)
    assert not basis(t, order).any()


def test_even_and_repeated_knots():
    assert_allclose(BSplineBasis(DOMAIN, 7)(T), clamped([0, 1, 2], 4)(T), atol=1e-14)
    assert_allclose(BSplineBasis(DOMAIN, 4, periodic=True)(T), wrapped([0, 1, 2], 4)(T), atol=1e-14)
    basis, reference = BSplineBasis(DOMAIN, knots=[0.3] * 3), clamped([0.3] * 3, 4)
    assert_allclose(basis(T), reference(T), atol=1e-14)
    assert_allclose(basis.penalty(), integrated_products(reference, 2), atol=1e-9)


@pytest.mark.parametrize("m", range(4))
def test_fourier(m):
    basis = FourierBasis(DOMAIN, 5)
    assert_allclose(basis(5 * T, m), waves(5 * T.numpy(), m), atol=1e-11)
    assert_allclose(basis.penalty(m), integrated_products(waves, m), atol=1e-9)


def test_splines_are_level_outside_and_keep_their_derivative_at_the_ends():
    basis, t = BSplineBasis(DOMAIN, 6), torch.tensor([-1e9, -1, 3, 3.5], dtype=torch.float64)
    assert_allclose(basis(t), clamped([1 / 3, 5 / 3], 4)([-1, -1, 3, 3]), atol=1e-14)
    derivatives = torch.autograd.functional.jacobian(lambda t: basis(t).sum(0), t).T
    assert_allclose(derivatives, basis(t, 1), atol=1e-14)
    assert derivatives.any(-1).tolist() == [False, True, True, False]


def test_tensor_product_equals_scipy():
    product = TensorProductBasis([BSplineBasis(DOMAIN, 5), BSplineBasis(DOMAIN, 3, order=3)])
    c = np.random.default_rng(0).normal(size=15)
    reference = NdBSpline((clamped([1], 4).t, clamped([], 3).t), c.reshape(5, 3), (3, 2))
    axis = np.linspace(*DOMAIN, 201)
    grid = np.stack(np.meshgrid(axis, axis, indexing="ij"), -1)
    assert_allclose(product(torch.tensor(grid)).numpy() @ c, reference(grid), atol=1e-13)
    for penalty, nu in zip(product.penalties(), [(2, 0), (0, 2)], strict=True):
        integral = simpson(simpson(reference(grid, nu=nu) ** 2, x=axis), x=axis)
        assert_allclose(c @ penalty.numpy() @ c, integral, rtol=1e-6)


@pytest.mark.parametrize(
    "basis",
    [BSplineBasis(DOMAIN, 6), BSplineBasis(DOMAIN, 5, periodic=True), FourierBasis(DOMAIN, 3)],
)
def test_gradients_shapes_and_nan(basis):
    t = torch.tensor([[-2.1, 0.2], [1.7, 2.9]], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(basis, t)
    assert torch.autograd.gradgradcheck(basis, t)
    for shape, dtype in itertools.product([(), (0,), (2, 3)], [torch.float32, torch.float64]):
        values = basis(torch.zeros(shape, dtype=dtype))
        assert (values.shape, values.dtype) == ((*shape, basis.size), dtype)
    assert basis(torch.tensor(math.nan)).isnan().any()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: BSplineBasis((2, 2), 5), r"\(2.0, 2.0\)"),
        (lambda: BSplineBasis((0, math.inf), 5), "inf"),
        (lambda: BSplineBasis(7, 5), "pair.*7"),
        (lambda: BSplineBasis(DOMAIN, 3), "at least 4, not 3"),
        (lambda: BSplineBasis(DOMAIN, 5.5), "5.5"),
        (lambda: BSplineBasis(DOMAIN, 5, order=0), "order.*not 0"),
        (lambda: BSplineBasis(DOMAIN), "either size or knots"),
        (lambda: BSplineBasis(DOMAIN, knots=[3]), "unlike 3.0"),
        (lambda: BSplineBasis(DOMAIN, knots=[2, 1]), r"\(2.0, 1.0\)"),
        (lambda: BSplineBasis(DOMAIN, knots=[1] * 5), "1.0 occurs 5"),
        (lambda: BSplineBasis(DOMAIN, 5, order=2).penalty(2), "order 2.*derivative 2"),
        (lambda: FourierBasis(DOMAIN, 4), "odd.*4"),
        (lambda: FourierBasis(DOMAIN, 3)(T, -1), "derivative.*-1"),
        (lambda: FourierBasis(DOMAIN, 3)(torch.arange(3)), "int64"),
        (lambda: TensorProductBasis((0, 1)), r"\(0, 1\)"),
        (lambda: TensorProductBasis(FourierBasis(DOMAIN, 3))(torch.ones(4, 2)), r"\(4, 2\)"),
    ],
)
def test_errors_name_the_value(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
