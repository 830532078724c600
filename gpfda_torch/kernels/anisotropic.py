"""A covariance that reaches further in some directions than in others."""

from typing import Any

import torch
from gpytorch.kernels import Kernel
from linear_operator.operators import LinearOperator
from torch import Tensor


class AnisotropicKernel(Kernel):
    r"""``base_kernel`` after a learned rotation and stretch of the inputs: :math:`k(Sx, Sx')`.

    :math:`S` is symmetric, positive definite and of determinant one, so the overall range stays
    with the base kernel's length scale. It is the exponential of a matrix without trace, and
    starts as the identity.

    Args:
        base_kernel: The kernel :math:`k`.
        num_dims: The number of input columns.
        **kwargs: GPyTorch's usual keywords.

    Example:
        >>> from gpytorch.kernels import MaternKernel
        >>> AnisotropicKernel(MaternKernel(), num_dims=2).stretch.detach()
        tensor([[1., 0.],
                [0., 1.]])
    """

    def __init__(self, base_kernel: Kernel, num_dims: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.base_kernel = base_kernel
        self.num_dims = num_dims
        free = num_dims * (num_dims + 1) // 2 - 1
        self.raw_stretch = torch.nn.Parameter(torch.zeros(*self.batch_shape, free))

    @property
    def stretch(self) -> Tensor:
        """The matrix S, ``(..., d, d)``."""
        raw, size = self.raw_stretch, self.num_dims
        rows, columns = torch.tril_indices(size, size, device=raw.device)[:, :-1]
        lower = raw.new_zeros(*raw.shape[:-1], size, size)
        lower[..., rows, columns] = raw
        trace = lower.diagonal(dim1=-2, dim2=-1).sum(-1)
        lower[..., -1, -1] = -trace
        return torch.linalg.matrix_exp((lower + lower.mT) / 2)

    def forward(
        self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any
    ) -> Tensor | LinearOperator:
        stretch = self.stretch
        left = x1 @ stretch
        return self.base_kernel(left, left if x2 is x1 else x2 @ stretch, diag=diag, **params)
