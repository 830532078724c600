import numpy as np
import pytest
import torch

from gpfda_torch.kernels.keops import KeOpsKernel
from gpfda_torch.kernels.learned_exponent import LearnedExponentKernel
from tests.kernels.contract import KernelContract
from tests.kernels.test_keops import BACKENDS, draw


class TestLearnedExponent(KernelContract):
    offset_columns = (0, 1)

    def make_kernel(self, num_dims, **kwargs):
        return LearnedExponentKernel(ard_num_dims=num_dims, **kwargs)

    def dense(self, kernel, x1, x2):
        steps = ((x1[:, None] - x2) / kernel.lengthscale).detach().numpy()
        return np.exp(-(np.linalg.norm(steps, axis=-1) ** kernel.gamma.item()))


@pytest.mark.parametrize("backend", BACKENDS)
def test_matrix_free_gradients_equal_dense(backend):
    kernel, x = LearnedExponentKernel().double(), draw(900, 1)
    gradients = [
        torch.autograd.grad((k(x) @ x).square().sum(), list(kernel.parameters()))
        for k in (kernel, KeOpsKernel(kernel, backend))
    ]
    torch.testing.assert_close(*gradients)
