"""Large matrices, which are computed a tile at a time."""

from unittest import mock

import pytest
import torch
from gpytorch.kernels import ScaleKernel
from torch.testing import assert_close

from gpfda_torch.kernels import CPACEKernel, GeneralMaternKernel

X = torch.rand(800, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def count_tiles():
    formula = GeneralMaternKernel._formula
    return mock.patch.object(GeneralMaternKernel, "_formula", autospec=True, side_effect=formula)


@pytest.mark.parametrize(("other", "num_tiles"), [(X, 6), (X[:500], 1), (X[:777] + 0.1, 9)])
def test_values_and_two_derivatives_equal_the_formula(other, num_tiles):
    kernel = GeneralMaternKernel(1.5).double()
    with count_tiles() as spy:
        actual = kernel(X, other).to_dense()
    assert spy.call_count == num_tiles
    z = 3**0.5 * (X[:, None] - other).norm(dim=-1) / kernel.lengthscale

    def with_derivatives(matrix):
        total = X[:, 0] @ matrix @ other[:, 1]
        (first,) = torch.autograd.grad(total, kernel.raw_lengthscale, create_graph=True)
        return matrix, first, torch.autograd.grad(first, kernel.raw_lengthscale)

    assert_close(with_derivatives(actual), with_derivatives((1 + z) * torch.exp(-z)))


def test_a_score_kernel_computes_one_triangle():
    kernel = CPACEKernel(lambda t: t[..., None], [ScaleKernel(GeneralMaternKernel())]).double()
    with count_tiles() as spy:
        kernel(X).to_dense()
    assert spy.call_count == 6
