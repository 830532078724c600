"""Densities and conditionals of Gaussian vectors: one long one, or many short ones at once.

Vectors of different lengths share a batch by padding, and `present` marks their real entries.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from linear_operator.operators import LinearOperator
from torch import Tensor

from gpfda_torch.operators.linalg.cholesky import cholesky_inverse, cholesky_logdet


class Conditional(NamedTuple):
    """What n observations say about m targets."""

    mean: Tensor  # (..., m)
    explained: Tensor  # (..., m): what to subtract from the targets' prior variance


def condition(
    covariance: Tensor,
    cross: Tensor,
    values: Tensor,
    present: Tensor | None = None,
) -> Conditional:
    """Condition on zero-mean `values`, (..., n). `cross` is their covariance with the targets."""
    columns = torch.cat([cross.mT, values[..., None, :]], dim=-2).mT  # in LAPACK's layout
    solved = whiten(covariance, present)(columns)
    gain, innovations = solved[..., :-1], solved[..., -1]
    mean = (innovations[..., None, :] @ gain)[..., 0, :]
    return Conditional(mean, gain.square().sum(-2))


def replicated_log_density(
    covariance: Tensor, values: Tensor, present: Tensor | None = None
) -> Tensor:
    """The log density of R zero-mean replicates, (..., R, n), summed, from one factorisation.

    Only the lower triangle of `covariance`, (..., n, n), is read.
    """
    count: Tensor | int = values.size(-1)
    if present is not None:
        covariance = without_padding(covariance, present)
        values = values.where(present[..., None, :], 0)
        count = present.sum(-1).to(values.dtype)
    cholesky = torch.linalg.cholesky(covariance.detach())
    return factored_log_density(covariance, cholesky, values, count)


def factored_log_density(
    covariance: Tensor, cholesky: Tensor, values: Tensor, count: Tensor | int
) -> Tensor:
    """`replicated_log_density` from the factor, for `count` real entries in each replicate."""
    unnormalised = _UnnormalisedLogDensity.apply(covariance, cholesky, values)
    return unnormalised - values.size(-2) * count * math.log(2 * math.pi) / 2


def operator_log_density(covariance: LinearOperator, values: Tensor) -> Tensor:
    """The same for replicates, (R, n), whose covariance has algebra of its own."""
    quadratic, logdet = covariance.inv_quad_logdet(values.mT, logdet=True)
    return -(quadratic + len(values) * logdet + values.numel() * math.log(2 * math.pi)) / 2


def whiten(covariance: Tensor, present: Tensor | None = None) -> Callable[[Tensor], Tensor]:
    """Factorise `covariance` as L L', and return the map from B, (..., n, k), to L⁻¹ B."""
    padded = covariance if present is None else without_padding(covariance, present)
    cholesky = torch.linalg.cholesky(padded)

    def solve(right: Tensor) -> Tensor:
        right = right if present is None else right.where(present[..., None], 0)
        return torch.linalg.solve_triangular(cholesky, right, upper=False)

    return solve


def colour(covariance: Tensor, white: Tensor) -> Tensor:
    """Turn standard normal rows, (..., n), into draws with this `covariance`, (n, n)."""
    # A posterior covariance is often singular, so Cholesky would need jitter.
    variances, vectors = torch.linalg.eigh(covariance)
    return (white * variances.clamp_min(0).sqrt()) @ vectors.mT


def without_padding(covariance: Tensor, present: Tensor) -> Tensor:
    """Make the padding independent of everything, with unit variance."""
    identity = torch.eye(present.size(-1), dtype=covariance.dtype, device=covariance.device)
    return torch.where(present[..., :, None] & present[..., None, :], covariance, identity)


class _UnnormalisedLogDensity(torch.autograd.Function):
    """-Σ (y' K⁻¹ y + log|K|) / 2 over the rows y. Its gradient is Σ (α α' - K⁻¹) / 2, α = K⁻¹ y."""

    @staticmethod
    def forward(ctx: Any, covariance: Tensor, cholesky: Tensor, values: Tensor) -> Tensor:
        white = torch.linalg.solve_triangular(cholesky, values.mT, upper=False)
        ctx.save_for_backward(cholesky, white)
        return -(white.square().sum((-2, -1)) + values.size(-2) * cholesky_logdet(cholesky)) / 2

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, None, Tensor]:
        cholesky, white = ctx.saved_tensors
        alpha = torch.linalg.solve_triangular(cholesky.mT, white, upper=True)
        grad = grad[..., None, None]
        if not ctx.needs_input_grad[0]:
            return None, None, -grad * alpha.mT
        inverse = cholesky_inverse(cholesky)
        if cholesky.dim() == 2:  # in place, since fresh memory of this size is slow
            gradient = inverse.addmm_(alpha, alpha.mT, beta=-alpha.size(-1))
        else:
            gradient = (alpha @ alpha.mT).sub_(inverse, alpha=alpha.size(-1))
        return gradient.mul_(grad / 2), None, -grad * alpha.mT
