import mpmath
import pytest
import torch
from torch.testing import assert_close

from gpfda_torch.kernels import correlations
from gpfda_torch.kernels.correlations import matern, powered_exponential, wendland


def exact_matern(squared_distance, nu):
    with mpmath.workdps(30):
        nu = mpmath.mpf(nu)
        z = mpmath.sqrt(2 * nu * squared_distance)
        return 2 ** (1 - nu) / mpmath.gamma(nu) * z**nu * mpmath.besselk(nu, z)


@pytest.mark.parametrize("nu", [0.003, 0.1, 0.5, 0.999, 1, 1.5, 2.5, 3.7, 10.5, 11.5, 60.2, 150.3])
def test_matern_has_nine_digits_from_tiny_distances_to_the_far_tail(nu):
    squared = torch.logspace(-24, 2.5, 31, dtype=torch.float64)
    expected = squared.new_tensor([float(exact_matern(q, nu)) for q in squared.tolist()])
    assert_close(matern(squared, nu), expected, rtol=1e-9, atol=0)
    assert_close(matern(squared.float(), nu), expected.float(), rtol=0, atol=1e-6)


def test_matern_tends_to_the_gaussian():
    squared = torch.linspace(0, 30, 50, dtype=torch.float64)
    assert_close(matern(squared, 1e10), torch.exp(-squared / 2), rtol=0, atol=1e-9)


@pytest.mark.parametrize("nu", [0.3, 1.5, 120.0])
def test_matern_has_two_derivatives_in_distance_and_smoothness(nu):
    squared = torch.tensor([0.01, 0.7, 9.0], dtype=torch.float64, requires_grad=True)
    nus = torch.tensor([[nu], [2 * nu]], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(matern, (squared, nus), atol=1e-7, rtol=1e-5)
    assert torch.autograd.gradgradcheck(matern, (squared, nus))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize(
    "correlation",
    [
        *(lambda q, nu=nu: matern(q, nu) for nu in (0.01, 0.5, 1.0, 10.5, 500.0)),
        *(lambda q, gamma=gamma: powered_exponential(q, gamma) for gamma in (0.2, 1.0, 2.0)),
        lambda q: wendland(q, 0, 1),
    ],
)
def test_extreme_distances(correlation, dtype):
    x = torch.tensor([0, 1e-19, 1e15, torch.nan], dtype=dtype, requires_grad=True)
    values = correlation(x**2)
    assert values[0].item() == pytest.approx(1, abs=1e-14)
    assert values[2] == 0
    assert values[3].isnan()
    assert torch.autograd.grad(values[:3].sum(), x)[0][:3].isfinite().all()
    assert correlation(x[:0]).shape == (0,)


def test_half_integers_need_no_bessel_function(monkeypatch):
    monkeypatch.setattr(correlations, "general_matern", lambda *_: pytest.fail("no closed form"))
    for degree in range(11):
        matern(torch.ones(1), degree + 0.5)


def test_the_backward_pass_keeps_few_matrices():
    squared, saved = torch.rand(400, 400).add(0.1).requires_grad_(), []
    with torch.autograd.graph.saved_tensors_hooks(lambda t: saved.append(t.numel()), lambda _: _):
        matern(squared, torch.tensor(0.8, requires_grad=True))
    assert sum(saved) < 10 * squared.numel()
