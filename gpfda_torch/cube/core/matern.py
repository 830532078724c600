"""The Matérn 3/2 correlations of several ranges at once, in few passes over memory."""

import math
from typing import Any

import torch
from torch import Tensor

# Beyond this the correlation is below float64's rounding, and float32 would meet slow denormals.
FARTHEST = 40.0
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
    # |x - y|² is the product of (-2x, |x|², 1) and (y, 1, |y|²).
    first, second = (x.square().sum(-1, keepdim=True) for x in (left, right))
    rows = torch.cat([-2 * left, first, torch.ones_like(first)], dim=-1)
    columns = torch.cat([right.mT, torch.ones_like(second).mT, second.mT], dim=-2)
    return _Matern.apply(rows, columns, dtype)


class _Matern(torch.autograd.Function):
    """(1 + r) exp(-r), for r² = rows @ columns. Its derivative, -exp(-r) / 2, is finite."""

    @staticmethod
    def forward(ctx: Any, rows: Tensor, columns: Tensor, dtype: torch.dtype) -> Tensor:
        result = rows.new_empty(*rows.shape[:-1], columns.size(-1), dtype=dtype)
        # One range at a time, the temporaries stay in the cache and need no fresh pages.
        squares, decay = torch.empty_like(result[0], dtype=rows.dtype), torch.empty_like(result[0])
        for left, right, out in zip(rows, columns, result, strict=True):
            r = _distance_(out.copy_(torch.matmul(left, right, out=squares)), decay)
            torch.addcmul(decay, r, decay, out=out)
        ctx.save_for_backward(rows, columns)
        return result

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor, None]:
        rows, columns = ctx.saved_tensors
        of_rows, of_columns = torch.empty_like(rows), torch.empty_like(columns)
        wide, (squares, decay) = rows.new_empty(grad.shape[1:]), grad.new_empty(2, *grad.shape[1:])
        for j, (left, right) in enumerate(zip(rows, columns, strict=True)):
            _distance_(squares.copy_(torch.matmul(left, right, out=wide)), decay)
            wide.copy_(decay.mul_(grad[j]))
            of_rows[j], of_columns[j] = wide @ right.mT, left.mT @ wide
        return of_rows.div_(-2), of_columns.div_(-2), None


def _distance_(squares: Tensor, decay: Tensor) -> Tensor:
    """Turn r² into r in place, and write exp(-r) to `decay`."""
    # On a CPU, rsqrt and exp2 take half the time of sqrt and exp, or less.
    r = squares.clamp_(_NEAREST**2, FARTHEST**2).mul_(torch.rsqrt(squares, out=decay))
    torch.mul(r, -math.log2(math.e), out=decay).exp2_()
    return r
