"""Kernels that hand transformed inputs to another kernel."""

from abc import abstractmethod
from typing import Any

from gpytorch.kernels import Kernel
from linear_operator.operators import LinearOperator
from torch import Tensor

from .base import BaseKernel, with_batch
from .stationary import recentred


class WarpedKernel(BaseKernel):
    """``base_kernel`` on the inputs as ``_warp`` returns them."""

    def __init__(self, base_kernel: Kernel, **kwargs: Any) -> None:
        if not isinstance(base_kernel, Kernel):
            raise TypeError(f"base_kernel must be a GPyTorch kernel, not {base_kernel!r}.")
        super().__init__(**kwargs)
        self.base_kernel = base_kernel

    @abstractmethod
    def _warp(self, x1: Tensor, x2: Tensor) -> tuple[Tensor, Tensor]:
        """Check both sets of inputs, and transform them."""

    def _recentred(self, x1: Tensor, x2: Tensor) -> tuple[Tensor, Tensor]:
        """Remove a common offset, if the base kernel cannot tell."""
        return recentred(x1, x2) if self.base_kernel.is_stationary else (x1, x2)

    def forward(
        self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any
    ) -> Tensor | LinearOperator:
        left, right = self._warp(x1, x2)
        # Not all of GPyTorch's kernels broadcast their inputs. Finding the common shape is slow
        # beside a small matrix, so it is skipped where the inputs plainly have it.
        batch, own = left.shape[:-2], self._batch_shape
        if diag or batch != right.shape[:-2] or batch[len(batch) - len(own) :] != own:
            left = with_batch(left, self.batch_shape, right.shape[:-2])
            right = left if x2 is x1 else with_batch(right, left.shape[:-2])
        return self.base_kernel(left, right, diag=diag, **params)

    def num_outputs_per_input(self, x1: Tensor, x2: Tensor) -> int:
        return self.base_kernel.num_outputs_per_input(x1, x2)
