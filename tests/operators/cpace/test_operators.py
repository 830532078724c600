"""The CPACE operators under linear_operator's own suite, and their hand-written derivatives."""

import unittest

import pytest
import torch
from linear_operator.operators import DiagLinearOperator
from linear_operator.test.linear_operator_test_case import (
    LinearOperatorTestCase,
    RectangularLinearOperatorTestCase,
)
from torch.testing import assert_close

from gpfda_torch.operators.base.design import Design
from gpfda_torch.operators.cpace.operator import CPACELinearOperator, NoisyCPACELinearOperator
from gpfda_torch.operators.cpace.posterior import CPACEPosteriorLinearOperator
from gpfda_torch.operators.cpace.site_basis import SiteBasis

FULL_RANK = torch.tensor([2, 0, 1, 0, 2])  # With two components, no site has a row to spare.
RAGGED = torch.tensor([2, 0, 1, 0, 2, 0, 0])


def uniform(*shape, seed=0, dtype=None):
    return torch.rand(shape, dtype=dtype, generator=torch.Generator().manual_seed(seed))


def make_operator(rows, columns=None, batch=(), dtype=None):
    def features(index):
        angle = torch.arange(len(index)) + uniform(*batch, len(index), dtype=dtype) / 2
        return torch.stack([angle.cos(), angle.sin()], dim=-1)

    columns = rows if columns is None else columns
    roots = uniform(2, *batch, 3, 3, dtype=dtype)
    covariances = [root @ root.mT / 2 + torch.eye(3) for root in roots]
    args = features(rows), features(columns), 1 + uniform(*batch, 1, 1, dtype=dtype), *covariances
    return CPACELinearOperator(*(arg.requires_grad_() for arg in args), indices=(rows, columns))


def make_noisy(batch=(), dtype=None):
    noise = 0.5 + uniform(*batch, len(RAGGED), seed=1, dtype=dtype)
    signal = make_operator(RAGGED, batch=batch, dtype=dtype)
    return signal + DiagLinearOperator(noise.requires_grad_())


def dense(operator):
    """Write the operator out with explicit one-hot matrices."""
    if isinstance(operator, NoisyCPACELinearOperator):
        return dense(operator.signal) + torch.diag_embed(operator.noise.diagonal())
    if isinstance(operator, CPACEPosteriorLinearOperator):
        half = torch.linalg.inv(operator.factor.tril()) @ dense(operator.cross).mT
        return dense(operator.prior) - half.mT @ half
    left, right = (
        side.features[..., None] * torch.eye(3)[side.index, None, :]
        for side in (operator.left, operator.right)
    )
    covariances = torch.stack([part.to_dense() for part in operator.covariances], dim=-3)
    return operator.scale * torch.einsum("...iks,...kst,...jkt->...ij", left, covariances, right)


class Exact:
    seed = 0
    batch = ()
    should_call_cg = False
    should_call_lanczos = False
    should_test_sample = True

    def evaluate_linear_op(self, linear_op):
        return dense(linear_op)


class TestRectangular(Exact, RectangularLinearOperatorTestCase, unittest.TestCase):
    def create_linear_op(self):
        return make_operator(FULL_RANK, RAGGED, self.batch)


class TestRectangularBatch(TestRectangular):
    batch = (3,)


class TestSquare(Exact, LinearOperatorTestCase, unittest.TestCase):
    def create_linear_op(self):
        return make_operator(FULL_RANK, batch=self.batch)


class TestNoisy(Exact, LinearOperatorTestCase, unittest.TestCase):
    def create_linear_op(self):
        return make_noisy(self.batch)


class TestNoisyBatch(TestNoisy):
    batch = (2, 3)
    should_test_sample = False


class TestPosterior(Exact, LinearOperatorTestCase, unittest.TestCase):
    def create_linear_op(self):
        prior = make_operator(FULL_RANK, batch=self.batch)
        cross = make_operator(FULL_RANK, RAGGED, self.batch)
        factor = torch.linalg.cholesky(dense(make_noisy(self.batch)).detach() + 5 * torch.eye(7))
        return CPACEPosteriorLinearOperator(prior, cross, factor)


class TestPosteriorBatch(TestPosterior):
    batch = (3,)
    should_test_sample = False


@pytest.mark.parametrize(("batch", "rhs_batch"), [((), ()), ((2,), ()), ((), (3,)), ((2,), (3, 1))])
@pytest.mark.parametrize("method", ["solve", "inv_quad_logdet"])
def test_derivatives_agree_with_finite_differences(method, batch, rhs_batch):
    def function(features, roots, scale, noise, rhs):
        covariances = (roots @ roots.mT).unbind()  # Of rank two, among three sites.
        signal = CPACELinearOperator(features, features, scale, *covariances, indices=(RAGGED,) * 2)
        operator = signal + DiagLinearOperator(noise)
        if method == "solve":
            return operator.solve(rhs)
        return operator.inv_quad_logdet(rhs, logdet=True, reduce_inv_quad=False)

    shapes = (7, 2), (2, *batch, 3, 2), (1, 1), (7,), (*rhs_batch, 7, 2)
    inputs = [0.2 + uniform(*shape, seed=i, dtype=torch.float64) for i, shape in enumerate(shapes)]
    inputs = [tensor.requires_grad_() for tensor in inputs]
    assert torch.autograd.gradcheck(function, inputs, fast_mode=bool(batch or rhs_batch))


def test_scaling_jitter_and_more_noise_keep_the_structure():
    operator = make_noisy(dtype=torch.float64)
    changed = (2 * operator).add_jitter(0.25) + DiagLinearOperator(torch.ones(7).double())
    assert isinstance(changed, NoisyCPACELinearOperator)
    assert_close(changed.logdet(), torch.logdet(2 * dense(operator) + 1.25 * torch.eye(7)))


def test_noise_that_is_not_positive_is_refused():
    operator = make_operator(RAGGED) + DiagLinearOperator(torch.arange(7.0))
    with pytest.raises(ValueError, match="must be positive, but its least value is 0"):
        operator.logdet()


def test_a_right_hand_side_of_the_wrong_length_is_refused():
    with pytest.raises(ValueError, match=r"shape \(7, 7\) with a right-hand side of shape \(1,\)"):
        make_noisy().solve(torch.ones(1))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_basis_is_orthonormal_for_ill_conditioned_features(dtype):
    index = torch.arange(15).repeat_interleave(torch.arange(1, 16))
    times = 1 + uniform(len(index), 1, dtype=dtype)
    features = times ** torch.arange(10)
    features[:, 3] *= 1e-22  # Its square is subnormal in float32.
    basis = SiteBasis(Design(features, index, 15))

    q = basis.lift(torch.eye(len(basis.index), dtype=dtype))
    assert_close(q.T @ q, torch.eye(q.size(1), dtype=dtype))
    assert_close(q @ basis.project(features), features, rtol=1e-4, atol=1e-20)
    assert (basis.index.bincount() <= index.bincount().clamp_max(10)).all()
