import pytest
import torch

from gpfda_torch.kernels.gibbs import GibbsMixtureKernel
from tests.kernels.contract import KernelContract
from tests.kernels.test_nonstationary import Lengthscales


@pytest.fixture(autouse=True)
def _seeded():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield


class TestGibbsMixture(KernelContract):
    def make_kernel(self, num_dims, **kwargs):
        return GibbsMixtureKernel(Lengthscales(num_dims, 3 * num_dims), 3, **kwargs)

    def dense(self, kernel, x1, x2):
        x1, x2 = x1[..., :, None, :], x2[..., None, :, :]
        left, right = (kernel.lengthscale_fn(x).unflatten(-1, (3, -1)) for x in (x1, x2))
        total, squares = left**2 + right**2, (x1 - x2)[..., None, :] ** 2
        return ((2 * left * right / total).sqrt() * (-squares / total).exp()).mean(-2).prod(-1)
