"""Preconditioned conjugate gradients, for any matrix product and any preconditioner."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import torch
from gpytorch import settings
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor

from gpfda_torch.support.tensors import is_time_to_check


@dataclass(frozen=True)
class Solution:
    """The outcome of solving ``A x = b``, for p columns b, with a preconditioner M.

    Attributes:
        values: x, ``(..., n, p)``.
        residual: ``|b - A x| / |b|`` in the norm ``|r|² = r' M^-1 r``, ``(..., p)``.
        square_norm: ``b' M^-1 b``, ``(..., p)``.
        steps: The step lengths, ``(..., p, k)``, zero once a column has converged.
        ratios: The ratios of successive squared residuals, likewise.
    """

    values: Tensor
    residual: Tensor
    square_norm: Tensor
    steps: Tensor
    ratios: Tensor

    def log_quadrature(self) -> Tensor:
        """Return ``z' log(M^-1/2 A M^-1/2) z`` for each ``z = M^-1/2 b``, by Lanczos quadrature.

        If the columns b have covariance M, its expectation is ``log det A - log det M``.
        """
        taken = self.steps > 0
        inverse = self.steps.where(taken, 1).reciprocal()
        # The Lanczos matrix is B B' for this bidiagonal B. Steps not taken pad it with I.
        below = (self.ratios * inverse)[..., :-1].sqrt() * taken[..., 1:]
        root = inverse.sqrt().diag_embed() + below.diag_embed(-1)
        vectors, singular_values, _ = torch.linalg.svd(root)
        return self.square_norm * (vectors[..., 0, :].square() * 2 * singular_values.log()).sum(-1)


def standard_error_bound(samples: Tensor) -> float:
    """Return a power of ten above the standard error of the mean of ``samples``, ``(..., p)``.

    With a round figure in it, Python shows a warning once and not at each training step.
    """
    error = samples.std(-1).max() / samples.size(-1) ** 0.5
    return 10 ** error.clamp_min(1e-3).log10().ceil().item()


def default_tolerance(dtype: torch.dtype) -> float:
    """Return 1e-8 in float64 and otherwise 1e-4, or GPyTorch's ``cg_tolerance`` if that is less."""
    return min(1e-8 if dtype == torch.float64 else 1e-4, settings.cg_tolerance.value())


@torch.no_grad()
def conjugate_gradients(
    matmul: Callable[[Tensor], Tensor],
    rhs: Tensor,
    precondition: Callable[[Tensor], Tensor],
    tolerance: float | None = None,
    max_steps: int | None = None,
    warn: bool = True,
) -> Solution:
    """Solve a positive-definite system, and warn with the residual if that fails.

    Each column stops on its own, so its result does not depend on the others. Nothing is recorded
    for autograd.

    Args:
        matmul: Multiplies ``(..., n, p)`` by A.
        rhs: The columns b, ``(..., n, p)``, with all the batch dimensions of A and M.
        precondition: Multiplies ``(..., n, p)`` by ``M^-1``, where M is positive definite.
        tolerance: The largest :attr:`Solution.residual` to accept: :func:`default_tolerance`.
        max_steps: The most steps to take: by default, GPyTorch's ``max_cg_iterations``.
        warn: False if the caller looks at the residual itself.

    Example:
        >>> matrix, rhs = torch.tensor([[2.0, 1.0], [1.0, 3.0]]), torch.tensor([[4.0], [7.0]])
        >>> conjugate_gradients(matrix.matmul, rhs, lambda r: r / 2).values.round()
        tensor([[1.],
                [2.]])
    """
    tolerance = default_tolerance(rhs.dtype) if tolerance is None else tolerance
    max_steps = settings.max_cg_iterations.value() if max_steps is None else max_steps
    if max_steps < 1:
        raise ValueError(f"Conjugate gradients need at least one step, not {max_steps}.")

    # Columns of unit size keep the squares below from underflowing.
    size = rhs.abs().amax(-2, keepdim=True).clamp_min(torch.finfo(rhs.dtype).tiny)
    residual = rhs = rhs / size
    values, direction = torch.zeros_like(rhs), precondition(rhs)
    square = initial = _dot(rhs, direction)
    # The updated residual drifts from the true one, so leave a margin.
    goal = initial * (tolerance / 2) ** 2
    active = square > goal
    steps, ratios = [], []
    for _ in range(max_steps):
        product = matmul(direction)
        step = torch.where(active, square / _dot(direction, product), 0)
        values.addcmul_(step, direction)
        residual = residual.addcmul(step, product, value=-1)
        preconditioned = precondition(residual)
        previous, square = square, _dot(residual, preconditioned)
        active = active & (square > goal)
        ratio = torch.where(active, square / previous, 0)
        direction = preconditioned.addcmul(ratio, direction)
        steps.append(step)
        ratios.append(ratio)
        if is_time_to_check(len(steps), rhs.device) and not active.any():
            break

    residual = rhs - matmul(values)
    square = _dot(residual, precondition(residual))
    error = (square / initial.where(initial > 0, 1)).sqrt().squeeze(-2)
    if warn and not (error <= tolerance).all():
        warnings.warn(
            f"Conjugate gradients stopped after {len(steps)} steps with a relative residual of "
            f"{error.max():.2e}, above the tolerance of {tolerance:g}. Raise "
            "gpytorch.settings.max_cg_iterations, or use float64 or more noise.",
            NumericalWarning,
            stacklevel=1,
        )
    history = (torch.cat(terms, dim=-2).mT for terms in (steps, ratios))
    return Solution(values * size, error, (initial * size.square()).squeeze(-2), *history)


def _dot(left: Tensor, right: Tensor) -> Tensor:
    return (left * right).sum(-2, keepdim=True)
