"""Conjugate gradients in which many right-hand sides share their search directions."""

from collections.abc import Callable

import torch
from torch import Tensor


@torch.no_grad()
def block_conjugate_gradients(
    matmul: Callable[[Tensor], Tensor],
    rhs: Tensor,
    precondition: Callable[[Tensor], Tensor],
    tolerance: float,
    max_steps: int,
) -> Tensor | None:
    """Return ``A^-1 rhs``, or None if some column's residual stays above the tolerance.

    Arguments and residuals are those of ``conjugate_gradients``. Each step searches p directions
    for all p columns, so without rounding n / p steps are enough, however ill-conditioned A is.

    Example:
        >>> matrix, rhs = torch.tensor([[2.0, 1.0], [1.0, 1.0]]), torch.eye(2)
        >>> block_conjugate_gradients(matrix.matmul, rhs, torch.clone, 1e-4, 1).round()
        tensor([[ 1., -1.],
                [-1.,  2.]])
    """
    # Columns of unit size keep the squares below from underflowing.
    size = rhs.abs().amax(-2, keepdim=True).clamp_min(torch.finfo(rhs.dtype).tiny)
    residual = rhs = rhs / size
    values, directions = torch.zeros_like(rhs), precondition(rhs)
    goal = (rhs * directions).sum(-2) * tolerance**2
    for _ in range(min(max_steps, rhs.size(-2))):
        # An orthonormal basis keeps its rank when columns repeat, vanish or converge.
        basis = torch.linalg.qr(directions).Q
        product = matmul(basis)
        factor, failed = torch.linalg.cholesky_ex(basis.mT @ product)
        if failed.any():
            return None
        step = torch.cholesky_solve(basis.mT @ residual, factor)
        values, residual = values + basis @ step, residual - product @ step
        preconditioned = precondition(residual)
        # The updated residual drifts from the true one, so leave a margin.
        if ((residual * preconditioned).sum(-2) <= goal / 4).all():
            break
        overlap = torch.cholesky_solve(product.mT @ preconditioned, factor)
        directions = preconditioned - basis @ overlap
    residual = rhs - matmul(values)
    return values * size if ((residual * precondition(residual)).sum(-2) <= goal).all() else None
