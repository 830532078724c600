"""The Matérn 3/2 correlations of several ranges at once, in few passes over memory."""

import math
from typing import Any

import torch
from torch import Tensor

# Beyond this the correlation is below float64's rounding, and float32 would meet slow denormals.
_FARTHEST = 40.0
_NEAREST = 1e-15


def matern(sites1: Tensor, sites2: Tensor, roots: Tensor, dtype: torch.dtype) -> Tensor:
    """(1 + r) exp(-r), with r = √3 |(s - s') R_j|, as (J, ..., n, m) of the given `dtype`.

    The sites are (..., n, d) and (..., m, d), and the `roots` R_j are (J, d, d). The distances
    come from a matrix product, whose terms cancel, so they keep the precision of the sites.
    """
    centre = sites1[..., :1, :].detach()
    roots = math.sqrt(3) * roots.view(len(roots), *[1] * (sites1.dim() - 2), *roots.shape[1:])
    left = (sites1 - centre) @ roots
    right = left if sites2 is sites1 else (sites2 - centre) @ roots
    return _OfSquaredDistance.apply(_squared_distances(left, right), dtype)


def _squared_distances(left: Tensor, right: Tensor) -> Tensor:
    """|x - y|² as the product of (-2x, |x|², 1) and (y, 1, |y|²)."""
    first, second = (x.square().sum(-1, keepdim=True) for x in (left, right))
    rows = torch.cat([-2 * left, first, torch.ones_like(first)], dim=-1)
    return rows @ torch.cat([right, torch.ones_like(second), second], dim=-1).mT


class _OfSquaredDistance(torch.autograd.Function):
    """(1 + r) exp(-r) from r². Its slope is -exp(-r) / 2, with no pole where sites meet."""

    @staticmethod
    def forward(ctx: Any, squares: Tensor, dtype: torch.dtype) -> Tensor:
        r = squares.to(dtype, copy=True).clamp_(_NEAREST**2, _FARTHEST**2)
        # On a CPU, rsqrt and exp2 take half the time of sqrt and exp, or less.
        decay = r.rsqrt()
        torch.mul(r.mul_(decay), -math.log2(math.e), out=decay).exp2_()
        ctx.save_for_backward(decay)
        return torch.addcmul(decay, r, decay, out=r)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        return (grad * ctx.saved_tensors[0]).div_(-2), None
