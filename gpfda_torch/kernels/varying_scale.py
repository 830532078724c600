"""A covariance whose standard deviation changes over the inputs."""

from collections.abc import Callable
from typing import Any

from gpytorch.kernels import Kernel
from linear_operator import to_dense
from torch import Tensor


class VaryingScaleKernel(Kernel):
    r"""The covariance :math:`\sigma(x) \, \sigma(x') \, k(x, x')`.

    Args:
        base_kernel: The kernel :math:`k`.
        scale_fn: :math:`\sigma`, from inputs ``(..., n, d)`` to ``(..., n)``. Any callable will
            do, and an ``nn.Module`` is trained with the kernel.
        **kwargs: GPyTorch's usual keywords.

    Example:
        >>> import torch
        >>> from gpytorch.kernels import RBFKernel
        >>> kernel = VaryingScaleKernel(RBFKernel(), lambda x: 1 + x[..., 0])
        >>> kernel(torch.tensor([0.0, 2.0]), diag=True)
        tensor([1., 9.])
    """

    def __init__(
        self, base_kernel: Kernel, scale_fn: Callable[[Tensor], Tensor], **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        self.base_kernel = base_kernel
        self.scale_fn = scale_fn

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        left = self.scale_fn(x1)
        right = left if x2 is x1 else self.scale_fn(x2)
        if not diag:
            left, right = left[..., :, None], right[..., None, :]
        return left * to_dense(self.base_kernel(x1, x2, diag=diag, **params)) * right
