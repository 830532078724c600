"""A guard for hand-written gradients, which are right but have no derivatives of their own."""

from typing import Any

import torch
from torch import Tensor


def first_order(tensor: Tensor) -> Tensor:
    """Return ``tensor``, refusing to have its gradient differentiated again."""
    return _FirstOrder.apply(tensor)


def with_gradient_of(value: Tensor, surrogate: Tensor) -> Tensor:
    """Return ``value``, with the first derivatives of ``surrogate`` added to its own."""
    return value + first_order(surrogate - surrogate.detach())


def refuse_second_derivatives() -> None:
    """Raise if the backward pass under way is itself being recorded."""
    # torch's `once_differentiable` lets the Hessian of a scalar loss through, with terms missing.
    if torch.is_grad_enabled():
        raise RuntimeError(
            "This structured solver has first derivatives only, so create_graph=True is not "
            "supported. For second derivatives of the likelihood, compute it densely inside "
            "gpytorch.settings.fast_computations(log_prob=False)."
        )


class _FirstOrder(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, tensor: Tensor) -> Tensor:
        return tensor.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        refuse_second_derivatives()
        return grad
