"""Densities and conditionals of many small Gaussian vectors at once.

Vectors of different lengths share a batch by padding, and `present` marks their real entries.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor


class Conditional(NamedTuple):
    """What n observations say about m targets."""

    mean: Tensor  # (..., m)
    explained: Tensor  # (..., m): what to subtract from the targets' prior variance
    innovations: Tensor  # (..., n): each observation's standardised error, given those before it


def condition(covariance: Tensor, cross: Tensor, values: Tensor, present: Tensor) -> Conditional:
    """Condition on zero-mean `values`, (..., n). `cross` is their covariance with the targets."""
    cholesky = torch.linalg.cholesky(_without_padding(covariance, present))
    right = torch.where(present[..., None], torch.cat([cross, values[..., None]], dim=-1), 0)
    solved = torch.linalg.solve_triangular(cholesky, right, upper=False)
    gain, innovations = solved[..., :-1], solved[..., -1]
    mean = (innovations[..., None, :] @ gain)[..., 0, :]
    return Conditional(mean, gain.square().sum(-2), innovations)


def log_density(covariance: Tensor, values: Tensor, present: Tensor) -> Tensor:
    """The log density of zero-mean `values`, (..., n), under `covariance`, (..., n, n)."""
    kernel = _LogKernel.apply(_without_padding(covariance, present), values.where(present, 0))
    return kernel - present.sum(-1).to(kernel.dtype) * math.log(2 * math.pi) / 2


def _without_padding(covariance: Tensor, present: Tensor) -> Tensor:
    """Make the padding independent of everything, with unit variance."""
    identity = torch.eye(present.size(-1), dtype=covariance.dtype, device=covariance.device)
    return torch.where(present[..., :, None] & present[..., None, :], covariance, identity)


class _LogKernel(torch.autograd.Function):
    """-(y' K⁻¹ y + log|K|) / 2. Its gradient is (α α' - K⁻¹) / 2, with α = K⁻¹ y."""

    @staticmethod
    def forward(ctx: Any, covariance: Tensor, values: Tensor) -> Tensor:
        cholesky = torch.linalg.cholesky(covariance)
        alpha = torch.cholesky_solve(values[..., None], cholesky)
        ctx.save_for_backward(cholesky, alpha)
        half_logdet = cholesky.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        return -(alpha[..., 0] * values).sum(-1) / 2 - half_logdet

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor]:
        cholesky, alpha = ctx.saved_tensors
        of_covariance = torch.cholesky_inverse(cholesky).addcmul_(alpha, alpha.mT, value=-1)
        return of_covariance.mul_(-grad[..., None, None] / 2), -grad[..., None] * alpha[..., 0]
