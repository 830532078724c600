"""A guard for hand-written gradients, which are right but have no derivatives of their own."""

from collections.abc import Callable
from typing import Any

import torch
from linear_operator.operators import LinearOperator
from torch import Tensor


def needs_graph(*terms: Tensor | LinearOperator) -> bool:
    """Whether autograd would record a computation on these."""
    return torch.is_grad_enabled() and any(term.requires_grad for term in terms)


def first_order(tensor: Tensor) -> Tensor:
    """Return ``tensor``, refusing to have its gradient differentiated again."""
    return _FirstOrder.apply(tensor)


def with_gradient_of(value: Tensor, surrogate: Tensor) -> Tensor:
    """Return ``value``, with the first derivatives of ``surrogate`` added to its own."""
    return value + first_order(surrogate - surrogate.detach())


def with_gradient_of_solve(
    solution: Tensor, residual: Tensor, solve: Callable[[Tensor], Tensor]
) -> Tensor:
    """Give the constant ``x = A^-1 b`` its derivative, ``A^-1 d(b - A x)``, for a symmetric A.

    ``residual`` is ``b - A x``, with its graph, and ``solve`` runs only in the backward pass.
    """
    return _Solved.apply(solve, solution, residual)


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


class _Solved(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, solve: Callable[[Tensor], Tensor], solution: Tensor, residual: Tensor
    ) -> Tensor:
        ctx.solve = solve
        return solution.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[None, None, Tensor]:
        refuse_second_derivatives()
        return None, None, ctx.solve(grad)
