import math

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline
from torch.testing import assert_close

from gpfda_torch.basis import BSplineBasis, FourierBasis
from gpfda_torch.fields import MLPField, SphericalAnisotropy, SplineField
from tests.fields.function_contract import FunctionContract, draw, log_prior, shaken

UNIT = (0, 1)
CUBIC = BSplineBasis(UNIT, 5)
CYCLE = BSplineBasis(UNIT, 4, periodic=True)


def spherical(d, **kwargs):
    field = SplineField(CUBIC, d * (d + 1) // 2, positive=False, active_dims=0, penalty=0.1)
    return SphericalAnisotropy(field, d, **kwargs)


FIELDS = {
    "spline": lambda: SplineField(CUBIC, active_dims=1, penalty=0.1),
    "product": lambda: SplineField([CUBIC, CYCLE], 2, active_dims=(2, 0), penalty=0.1),
    "fourier": lambda: SplineField(FourierBasis(UNIT, 3), 1, active_dims=0, penalty=0.1),
    "mlp": lambda: MLPField([UNIT] * 3, 2, hidden=[4, 3], penalty=0.1),
    "spherical": lambda: spherical(3, correlation=0.3),
    "spherical in 1-D": lambda: spherical(1),
}


class TestContract(FunctionContract):
    @pytest.fixture(params=FIELDS)
    def make(self, request):
        return FIELDS[request.param]


@pytest.mark.parametrize("positive", [True, False])
@pytest.mark.parametrize(
    ("kind", "axes"),
    [(SplineField, [CYCLE, FourierBasis(UNIT, 3)]), (MLPField, [UNIT, UNIT])],
)
def test_starts_at_the_given_constant(kind, axes, positive):
    x = 5 * draw(7, 2) - 2
    values = kind(axes, 2, initial=[0.2, 300], positive=positive)(x)
    assert_allclose(values.detach(), np.tile([0.2, 300], (7, 1)), rtol=1e-6)
    assert_allclose(kind(axes, positive=positive)(x).detach(), np.full(7, float(positive)))


def test_spline_equals_scipy_and_reads_only_its_column():
    field, x = shaken(FIELDS["spline"]()), draw(9, 3)
    x[:, 0] = math.nan
    c = field.expansion.coefficients.detach()[:, 0]
    expected = np.exp(BSpline([0] * 4 + [0.5] + [1] * 4, c, 3)(x[:, 1]))
    assert_allclose(field(x).detach(), expected)


def test_mlp_equals_its_formula():
    field, x = shaken(MLPField((10, 14), hidden=[3], penalty=2.0)), 20 * draw(6, 1)
    (w1, w2), (b1, b2) = field.weights, field.biases
    assert_close(field(x), (((x - 12) / 2 @ w1.T + b1).tanh() @ w2.T + b2).exp()[:, 0])
    assert log_prior(field) == pytest.approx(-(w1.square().sum() + w2.square().sum()).item())
    assert not torch.equal(MLPField(UNIT).weights[0], MLPField(UNIT, seed=1).weights[0])


def test_roughness_is_the_integral_whatever_the_units():
    u = draw(80, 2)
    g = u[:, 0] ** 3 + u[:, 1] ** 2 + 3 * u[:, 0] * u[:, 1]
    field = SplineField([BSplineBasis((5, 1005), 5), CUBIC]).double()
    field.start_from(u * torch.tensor([1000, 1]) + torch.tensor([5, 0]), g.exp())
    assert field.roughness().item() == pytest.approx(12 + 4)
    assert SplineField(CUBIC, initial=300, positive=False).roughness() < 1e-4


def test_start_from_keeps_what_the_points_do_not_reach():
    field = SplineField(BSplineBasis(UNIT, 12), initial=7)
    field.start_from(torch.tensor([0.05, 0.1]), torch.tensor([2.0, 3.0]))
    assert_close(field(torch.tensor([0.05, 0.1, 0.9])), torch.tensor([2.0, 3.0, 7.0]))


@pytest.mark.parametrize(
    "make",
    [
        lambda domain: SplineField(BSplineBasis(domain, 8)),
        lambda domain: SplineField(BSplineBasis(domain, 8, periodic=True)),
        lambda domain: SplineField(FourierBasis(domain, 5)),
        MLPField,
    ],
)
def test_large_offsets_in_float32(make):
    t = torch.arange(20.0)
    near, far = (shaken(make((start + 0.3, start + 17.4))).float() for start in (0, 1e7))
    assert_close(far(t + 1e7), near(t))


def test_spherical_follows_the_formula():
    sigma, x = shaken(spherical(3)), draw(1, 3)
    alpha = sigma.field(x)[0].detach().numpy()
    lengths, (a, b, c) = np.exp(alpha[:3]), np.pi / (1 + np.exp(-alpha[3:]))
    sin, cos = np.sin, np.cos
    rows = np.array([[1, 0, 0], [cos(a), sin(a), 0], [cos(b), sin(b) * cos(c), sin(b) * sin(c)]])
    expected = np.outer(lengths, lengths) * (rows @ rows.T)
    with torch.no_grad():
        assert_allclose(sigma(x)[0], expected)
        assert_allclose(sigma.lengthscale(x)[0], lengths)
        assert_allclose(sigma.correlation(x)[0], rows @ rows.T)
        half_axes, directions = (value[0].numpy() for value in sigma.principal_axes(x))
    assert_allclose(half_axes**2, np.linalg.eigvalsh(expected)[::-1])
    assert_allclose(expected @ directions, directions * half_axes**2)
    assert (directions[0] >= 0).all()


@pytest.mark.parametrize("d", [1, 2, 3, 5])
def test_spherical_starts_at_any_matrix(d):
    root = draw(d, d + 2) - 0.5
    matrix = root @ root.T
    lengths = matrix.diag().sqrt()
    sigma = spherical(d, lengthscale=lengths, correlation=matrix / lengths.outer(lengths))
    assert_close(sigma(draw(4, d)), matrix.expand(4, d, d), rtol=1e-5, atol=1e-6)
    assert (torch.linalg.eigvalsh(shaken(sigma)(draw(50, d))) > 0).all()


X = torch.ones(4, 2)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: SplineField(CUBIC, initial=-2), "positive.*-2"),
        (lambda: SplineField(CUBIC, 3, initial=[1, 2]), r"1 or 3.*\[1.0, 2.0\]"),
        (lambda: SplineField(CUBIC, 0), "num_outputs.*0"),
        (lambda: SplineField(CUBIC, penalty=-1), "penalty.*-1"),
        (lambda: SplineField(CUBIC, penalty=1, derivative=4), "derivative 4"),
        (lambda: SplineField(CUBIC, active_dims=[0, 1]), r"1 column.*\(0, 1\)"),
        (lambda: SplineField(CUBIC, active_dims=0.5), "0.5"),
        (lambda: SplineField([CUBIC] * 2, active_dims=[1, 1]), r"repeats.*\(1, 1\)"),
        (lambda: SplineField([CUBIC] * 2, scalar_input=True), "one axis, not 2"),
        (lambda: SplineField(CUBIC)(X), r"\(4, 2\).*active_dims"),
        (lambda: SplineField(CUBIC, active_dims=2)(X), r"\(2,\).*\(4, 2\)"),
        (lambda: SplineField(CUBIC)(X[:, 0] * math.nan), "nan"),
        (lambda: SplineField(CUBIC).start_from(X[:, 0], X), r"\(4, 2\), not \(4,\)"),
        (lambda: SplineField(CUBIC).start_from(X[:, 0], -X[:, 0]), "positive.*-1"),
        (lambda: MLPField([UNIT, (3, 1)]), r"\(3.0, 1.0\)"),
        (lambda: MLPField(UNIT, hidden=[4, 0]), "hidden.*0"),
        (lambda: MLPField(UNIT, hidden=8), "hidden.*8"),
        (lambda: MLPField(UNIT)(torch.arange(3)), "int64"),
        (lambda: spherical(2, lengthscale=[1, 0]), "lengthscale.*not 0"),
        (lambda: spherical(3, correlation=-0.7), "-0.7"),
        (lambda: spherical(2, correlation=[[2, 0], [0, 1]]), r"\[\[2, 0\]"),
        (lambda: SphericalAnisotropy(MLPField(UNIT, 3), 2), "positive=False, not 3 and True"),
        (lambda: SphericalAnisotropy(torch.sin, 2)(X), r"3\), not \(4, 2\)"),
    ],
)
def test_errors_name_the_value(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
