"""Kernel matrices whose entries are computed only when they are needed."""

import copy
from typing import Any

from gpytorch import settings
from gpytorch.kernels import Kernel, ScaleKernel
from linear_operator.operators import LinearOperator
from torch import Tensor


def evaluate_or_defer(kernel: Kernel, x1: Tensor, x2: Tensor, **params: Any) -> LinearOperator:
    """Return ``kernel(x1, x2)``, left unevaluated if it is large and the kernel is in eval mode.

    ``ExactGP`` evaluates its kernel between all the test points before it knows whether more than
    the diagonal is wanted. A kernel that gets its parts from here stays linear in memory.
    """
    is_large = x1.size(-2) * x2.size(-2) > settings.max_eager_kernel_size.value() ** 2
    defer = is_large and not kernel.training and not is_low_rank(kernel)
    with settings.lazily_evaluate_kernels(defer):
        return (snapshot(kernel) if defer else kernel)(x1, x2, **params)


def is_low_rank(kernel: Kernel) -> bool:
    """Whether the kernel's own operator is linear in memory, and worth seeing as what it is."""
    if isinstance(kernel, ScaleKernel):
        return is_low_rank(kernel.base_kernel)
    return getattr(kernel, "_is_low_rank", False)


def snapshot(kernel: Kernel) -> Kernel:
    """Copy a kernel, so that later training cannot alter a prediction that is already made.

    The copy holds clones of the tensors, through which gradients still reach the original.
    """
    clones = {
        id(value): value.clone()
        for module in kernel.modules()
        for value in (*module.parameters(recurse=False), *vars(module).values())
        if isinstance(value, Tensor)
    }
    return copy.deepcopy(kernel, memo=clones)
