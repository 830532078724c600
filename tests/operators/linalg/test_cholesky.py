"""The factor and inverse by panels, against torch's own."""

from unittest import mock

import pytest
import torch
from torch.testing import assert_close

from gpfda_torch.operators.base.design import Design
from gpfda_torch.operators.cpace import score_space
from gpfda_torch.operators.linalg import cholesky


def covariance(*shape):
    generator = torch.Generator().manual_seed(0)
    root = torch.randn(*shape, shape[-1] + 5, dtype=torch.float64, generator=generator)
    return root @ root.mT / shape[-1]


@pytest.mark.parametrize("shape", [(1,), (256,), (600,), (2, 3, 260)])
def test_the_factor_and_its_inverse(shape):
    matrix = covariance(*shape)
    upper = matrix.triu() + torch.full_like(matrix, 7).tril(-1)
    factor = cholesky.cholesky_in_place(upper)
    assert factor.data_ptr() == upper.data_ptr()
    assert_close(factor, torch.linalg.cholesky(matrix))
    assert_close(cholesky.cholesky_inverse(factor), torch.linalg.inv(matrix))
    assert_close(cholesky.cholesky_logdet(factor), matrix.logdet())


@pytest.mark.parametrize("entry", [-1e3, torch.nan])
def test_a_fault_in_a_later_panel_of_one_member_is_found(entry):
    matrix = covariance(2, 300)
    matrix[1, 5, 299] = entry
    assert cholesky.cholesky_in_place(matrix) is None


def test_the_likelihood_in_score_space_factorises_in_place():
    features = covariance(400)[:, :2].requires_grad_()
    index, parts = torch.arange(400) % 150, covariance(2, 150).requires_grad_()
    with mock.patch.object(score_space, "finite_cholesky", side_effect=AssertionError("copied")):
        _, actual = score_space.inv_quad_logdet(Design(features, index, 150), parts, features)
    signal = (features.T[:, :, None] * parts[:, index][:, :, index] * features.T[:, None]).sum(0)
    expected = torch.logdet(signal + torch.eye(400))
    assert_close(actual, expected)
    assert_close(*(torch.autograd.grad(value, (features, parts)) for value in (actual, expected)))
