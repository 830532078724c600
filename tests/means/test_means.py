import math
import unittest

import numpy as np
import pytest
import torch
from gpytorch.kernels import RBFKernel
from gpytorch.means import ConstantMean, LinearMean
from gpytorch.test.base_mean_test_case import BaseMeanTestCase
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline
from torch.testing import assert_close

import gpfda_torch as gf
from gpfda_torch.basis import BSplineBasis, FourierBasis
from gpfda_torch.means import (
    BasisMean,
    ConcurrentMean,
    FixedMean,
    FunctionOnScalarMean,
    PerOutputMean,
    TabulatedMean,
)
from gpfda_torch.means.additive import SumMean
from tests.fields.function_contract import (
    FunctionContract,
    assert_trains,
    draw,
    log_prior,
    shaken,
    stock_model,
)

CUBIC, WAVES = BSplineBasis((0, 1), 5), FourierBasis((0, 1), 3)


def inputs(*shape):
    """Rows of time, a covariate and an output's index."""
    x = draw(*shape, 3)
    return torch.cat([x[..., :2], x[..., 2:].round()], dim=-1)


def first_squared(x):
    return x[..., 0] ** 2


def per_output(**kwargs):
    return PerOutputMean([BasisMean(CUBIC, active_dims=0, **kwargs), ConstantMean()])


TRAINABLE = {
    "basis": lambda **kw: BasisMean(WAVES, active_dims=0, **kw),
    "surface": lambda **kw: BasisMean([CUBIC, WAVES], active_dims=[1, 0], **kw),
    "on scalar": lambda **kw: FunctionOnScalarMean(CUBIC, [1, 2], intercept=True, **kw),
    "concurrent": lambda **kw: ConcurrentMean(CUBIC, 1, **kw),
    "per output": per_output,
    "sum": lambda **kw: ConstantMean() + per_output(**kw) + ConcurrentMean(WAVES, 1, **kw),
}
FIXED = {
    "fixed": lambda **_: FixedMean(first_squared),
    "tabulated": lambda **_: TabulatedMean([0.1, 0.5, 0.8], [1, 3, 2], active_dims=0),
}
X = inputs(24)
Y = torch.sin(6 * X[:, 0]) * X[:, 1] + X[:, 2]


class TestContract(FunctionContract):
    inputs = staticmethod(inputs)

    @pytest.fixture(params=[*TRAINABLE, *FIXED])
    def make(self, request):
        return lambda: (TRAINABLE | FIXED)[request.param](penalty=0.1)

    def test_dtypes_and_batches(self, make):
        # GPyTorch's own ConstantMean keeps its dtype, whatever the inputs'.
        mean, x = shaken(make()), inputs(2, 3, 3)
        expected = mean(x)
        assert_close(expected[1, 2], mean(x[1, 2]))
        assert mean(x[0, 0, :0]).shape == (0,)
        assert_close(mean.float()(x.float()), expected.float())


class TestBasisMean(BaseMeanTestCase, unittest.TestCase):
    def create_mean(self):
        return BasisMean(CUBIC, active_dims=0, batch_shape=self.batch_shape or ())


class TestBatchOfBasisMeans(TestBasisMean):
    batch_shape = torch.Size([3])


class TestMultiBatchOfBasisMeans(TestBasisMean):
    batch_shape = torch.Size([2, 3])


class TestFunctionOnScalarMean(TestBatchOfBasisMeans):
    def create_mean(self):
        return FunctionOnScalarMean(CUBIC, -1, intercept=True, batch_shape=self.batch_shape)


class TestConcurrentMean(TestBasisMean):
    def create_mean(self):
        return ConcurrentMean(WAVES, -1)


class TestSumOfKnownMeans(TestBasisMean):
    def create_mean(self):
        return FixedMean(2.0) + FIXED["fixed"]() + FIXED["tabulated"]()


@pytest.mark.parametrize("kind", ["exact", "variational"])
@pytest.mark.parametrize("name", TRAINABLE)
def test_trains_in_a_stock_model(name, kind):
    mean = TRAINABLE[name]()
    assert_trains(mean, *stock_model(kind, X, Y, mean + FIXED["tabulated"](), RBFKernel()), X)


@pytest.mark.parametrize("kind", ["exact", "variational"])
@pytest.mark.parametrize("name", TRAINABLE)
def test_the_penalty_reaches_the_loss_once(name, kind):
    means = [shaken(TRAINABLE[name](penalty=penalty)) for penalty in (0, 0.3)]
    plain, penalised = (stock_model(kind, X, Y, mean, RBFKernel())[1]() for mean in means)
    expansions = [part.expansion for part in means[1].modules() if hasattr(part, "expansion")]
    roughness = sum(
        (e.coefficients.T @ sum(e.basis.penalties()) @ e.coefficients).trace() for e in expansions
    )
    assert_close(penalised - plain, 0.3 / 2 * roughness / len(X))


@pytest.mark.parametrize("name", ["basis", "on scalar", "per output"])
def test_each_of_a_batch_has_its_own_loss(name):
    batch = shaken(TRAINABLE[name](penalty=0.3, batch_shape=[2]))
    single = TRAINABLE[name](penalty=0.3).double()
    single.load_state_dict({k: v[1] if v.dim() else v for k, v in batch.state_dict().items()})
    losses = stock_model("exact", X, Y.expand(2, -1), batch, RBFKernel())[1]()
    assert_close(losses[1], stock_model("exact", X, Y, single, RBFKernel())[1]())


@pytest.mark.parametrize("name", ["on scalar", "concurrent"])
def test_varying_coefficients_equal_scipy(name):
    mean, (t, u, v) = shaken(TRAINABLE[name]()), X.T.numpy()
    beta = BSpline([0] * 4 + [0.5] + [1] * 4, mean.expansion.coefficients.detach(), 3)(t).T
    expected = beta[0] * u if name == "concurrent" else beta[0] + beta[1] * u + beta[2] * v
    assert_allclose(mean(X).detach(), expected)
    assert_allclose(mean.coefficient_functions(X[:, 0]).detach(), beta.T)


def test_basis_mean_follows_the_formula():
    mean = shaken(BasisMean(WAVES, initial=5.0))
    (a, b, c), phase = mean.expansion.coefficients[:, 0], math.tau * X[:, 0]
    assert_close(mean(X[:, 0]), a + math.sqrt(2) * (b * phase.sin() + c * phase.cos()))


def test_tabulated_equals_numpy_even_at_a_large_offset():
    grid, values, t = np.array([0.3, 4.4, 9.1]), [1, 5, 2], torch.arange(-2.0, 12)
    assert_allclose(TabulatedMean(grid + 1e7, values)(t + 1e7), np.interp(t, grid, values), 1e-6)


def test_per_output_hides_the_index_from_its_means():
    with torch.random.fork_rng():
        line = LinearMean(2).double()
    expected = torch.where(X[:, 2] == 0, line(X[:, :2]), X[:, 0] ** 2)
    assert_close(PerOutputMean([line, FixedMean(first_squared)])(X), expected)


def test_sums_are_flat_and_work_from_either_side():
    parts = [shaken(ConstantMean()), shaken(TRAINABLE["basis"]()), FIXED["fixed"]()]
    expected = sum(part(X) for part in parts)
    for total in (parts[0] + parts[1] + parts[2], sum(parts[::-1]), SumMean(*parts)):
        assert len(total.means) == 3
        assert_close(total(X), expected)


def test_a_fixed_module_is_a_frozen_copy():
    fitted = shaken(TRAINABLE["basis"](penalty=1))
    fixed = FixedMean(fitted)
    assert_close(fixed(X), fitted(X))
    assert fitted(X).requires_grad
    assert not fixed(X).requires_grad
    assert log_prior(fitted) < log_prior(fixed) == 0


def test_reachable_from_the_package():
    assert gf.means.BasisMean is BasisMean
    assert {"basis", "fields", "means"} <= set(gf.__all__)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: BasisMean(CUBIC)(X), r"\(24, 3\).*active_dims"),
        (lambda: BasisMean(CUBIC, initial=math.inf), "initial.*inf"),
        (lambda: BasisMean("fourier"), "'fourier'"),
        (lambda: ConcurrentMean(CUBIC, []), r"covariate_dims.*\[\]"),
        (lambda: ConcurrentMean(CUBIC, 3)(X), r"covariate_dims=\(3,\)"),
        (lambda: FixedMean(math.nan), "nan"),
        (lambda: FixedMean(torch.sin)(X), r"\(24, 3\) instead of \(24,\)"),
        (lambda: TabulatedMean([0, 2, 1], [0, 0, 0]), "1.0 follows 2.0"),
        (lambda: TabulatedMean([0, 1], [0]), r"\(2,\) and \(1,\)"),
        (lambda: TabulatedMean([0, 1], [0, math.nan]), "values.*nan"),
        (lambda: per_output()(torch.tensor([[0.0, 2.0]])), "0 to 1, not 2.0"),
        (lambda: per_output()(torch.tensor([[0.0, 0.5]])), "not 0.5"),
        (lambda: per_output()(torch.zeros(3)), r"\(3, 1\)"),
        (lambda: PerOutputMean([]), "empty"),
        (lambda: PerOutputMean(ConstantMean()), "ConstantMean"),
        (lambda: FixedMean(1.0) + 3, r"means\[1\].*3"),
    ],
)
def test_errors_name_the_value(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
