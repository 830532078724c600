"""The separable operators under linear_operator's own suite, and their hand-written derivatives."""

import unittest

import pytest
import torch
from linear_operator.operators import DiagLinearOperator
from linear_operator.test.linear_operator_test_case import (
    LinearOperatorTestCase,
    RectangularLinearOperatorTestCase,
)
from linear_operator.utils.errors import NotPSDError

from gpfda_torch.operators.separable.operator import (
    NoisySeparableLinearOperator,
    SeparableLinearOperator,
)
from gpfda_torch.operators.separable.prediction import SeparablePosteriorLinearOperator
from tests.operators.cpace.test_operators import Exact, uniform

FULL = torch.tensor([[2, 1], [0, 0], [1, 1], [2, 0], [0, 1], [1, 0]])
LAYOUTS = {"full": FULL, "gap": FULL[:5], "repeats": FULL[[0, 1, 2, 0, 3, 0]]}


def make_operator(rows, columns=None, batch=()):
    roots = [uniform(*batch, size, size) for size in (3, 2)]
    factors = [root @ root.mT / 2 + torch.eye(root.size(-1)) for root in roots]
    args = (arg.requires_grad_() for arg in (1 + uniform(*batch, 1, 1), *factors))
    return SeparableLinearOperator(*args, indices=(rows, rows if columns is None else columns))


def dense(operator):
    """Write the operator out as rows and columns of the whole Kronecker product."""
    if isinstance(operator, NoisySeparableLinearOperator):
        return dense(operator.signal) + torch.diag_embed(operator.noise.diagonal())
    if isinstance(operator, SeparablePosteriorLinearOperator):
        cross, train = dense(operator.cross), dense(operator.train)
        return dense(operator.prior) - 2 * cross @ (train + train.mT).inverse() @ cross.mT
    first, second = (part.to_dense() for part in operator.covariances)
    whole = torch.einsum("...ij,...kl->...ikjl", first, second).flatten(-2).flatten(-3, -2)
    rows, columns = (side.index @ torch.tensor([2, 1]) for side in (operator.left, operator.right))
    return operator.scale * whole[..., rows, :][..., columns]


class Separable(Exact):
    def evaluate_linear_op(self, linear_op):
        return dense(linear_op)


class TestRectangular(Separable, RectangularLinearOperatorTestCase, unittest.TestCase):
    def create_linear_op(self):
        return make_operator(LAYOUTS["gap"], LAYOUTS["repeats"], self.batch)


class TestRectangularBatch(TestRectangular):
    batch = (3,)


class TestSquare(Separable, LinearOperatorTestCase, unittest.TestCase):
    def create_linear_op(self):
        return make_operator(FULL)


class TestNoisy(Separable, LinearOperatorTestCase, unittest.TestCase):
    rows = FULL

    def create_linear_op(self):
        noise = torch.full((*self.batch, len(self.rows)), 0.5, requires_grad=True)
        return make_operator(self.rows, batch=self.batch) + DiagLinearOperator(noise)


class TestNoisyBatchWithGap(TestNoisy):
    rows = LAYOUTS["gap"]
    batch = (2, 3)
    should_test_sample = False


class TestPosterior(Separable, LinearOperatorTestCase, unittest.TestCase):
    def create_linear_op(self):
        train = make_operator(FULL).detach() + DiagLinearOperator(torch.full((6,), 9.0))
        prior, cross = make_operator(FULL[:5]), make_operator(FULL[:5], FULL)
        return SeparablePosteriorLinearOperator(prior, cross, train)


@pytest.mark.parametrize(("batch", "rhs_batch"), [((), ()), ((2,), (3, 1))])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_derivatives_agree_with_finite_differences(layout, batch, rhs_batch):
    rows = LAYOUTS[layout]

    def function(first, second, scale, noise, rhs):
        factors = first @ first.mT, second @ second.mT  # The first is singular.
        signal = SeparableLinearOperator(scale, *factors, indices=(rows, rows))
        operator = signal + DiagLinearOperator(noise.expand(len(rows)))
        return operator.solve(rhs), *operator.inv_quad_logdet(rhs, True, reduce_inv_quad=False)

    shapes = (*batch, 3, 1), (2, 2), (1, 1), (1,), (*rhs_batch, len(rows), 2)
    inputs = [0.2 + uniform(*shape, seed=i, dtype=torch.float64) for i, shape in enumerate(shapes)]
    assert torch.autograd.gradcheck(function, [x.requires_grad_() for x in inputs], fast_mode=True)


@pytest.mark.parametrize(
    ("scale", "noise", "error", "message"),
    [
        (1.0, 0.0, ValueError, "must be positive, but its least value is 0"),
        (-1.0, 1.0, NotPSDError, "it has the eigenvalue -"),
        (torch.nan, 1.0, ValueError, "NaN or infinite"),
    ],
)
def test_what_is_no_covariance_is_refused(scale, noise, error, message):
    with pytest.raises(error, match=message):
        (make_operator(FULL) * scale + DiagLinearOperator(torch.full((6,), noise))).logdet()
