"""``U' diag(h) U`` for a root ``U = K W`` that is not stored, in as few products as can be.

This is nearly all the work of a large low-rank fit. Forming ``K' diag(h) K`` first would be
cheaper still, but would square the condition number of the inducing points' covariance.
"""

from __future__ import annotations

from typing import Any

import torch
from linear_operator.operators import MatmulLinearOperator
from torch import Tensor

from gpfda_torch.operators.linalg.first_order import refuse_second_derivatives
from gpfda_torch.operators.nystrom.root_chunks import map_chunks

# Triangular and symmetric products skip the panels that are zero or known.
_PANEL_COLUMNS = 128


def streamed_moments(
    root: MatmulLinearOperator, weights: Tensor, values: Tensor
) -> tuple[Tensor, Tensor]:
    """Return ``U' values`` and ``U' diag(weights) U``, where W is upper triangular.

    Args:
        root: ``K W``, ``(..., n, m)``.
        weights: h, ``(..., n, 1)``.
        values: ``(..., n, p)``.
    """
    whitening = root.right_linear_op.to_dense()
    fixed = whitening.detach()

    def reduce(chunks: list[Tensor], weights: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
        (cross,) = chunks
        # Checkpointing stops recomputing once these have saved their tensors, so they go first.
        sums, gradient = cross.mT @ values, _WhitenedGramGradient.apply(cross, fixed, weights)
        with torch.no_grad():
            gram = _upper_gram(_times_upper(cross, fixed), weights)
        return sums, gram + gradient

    chunks = map_chunks(reduce, [root.left_linear_op], weights, values)
    sums, gram = next(chunks)
    for more_sums, more_gram in chunks:
        sums, gram = sums + more_sums, gram + more_gram
    gram = gram.triu() + gram.triu(1).mT
    # Zero in value, this gives W its gradient from m x m products alone.
    change = gram.detach() @ torch.linalg.solve_triangular(fixed, whitening - fixed, upper=True)
    return whitening.mT @ sums, gram + change + change.mT


def _panels(size: int) -> list[slice]:
    return [slice(start, start + _PANEL_COLUMNS) for start in range(0, size, _PANEL_COLUMNS)]


def _times_upper(matrix: Tensor, upper: Tensor) -> Tensor:
    parts = [matrix[..., : p.stop] @ upper[..., : p.stop, p] for p in _panels(upper.size(-1))]
    return torch.cat(parts, dim=-1)


def _upper_gram(root: Tensor, weights: Tensor) -> Tensor:
    """Return a matrix whose upper triangle is that of ``root' diag(weights) root``."""
    weighted, size = weights * root, root.size(-1)
    gram = root.new_zeros(*weighted.shape[:-2], size, size)
    for p in _panels(size):
        gram[..., : p.stop, p] = root[..., : p.stop].mT @ weighted[..., p]
    return gram


class _WhitenedGramGradient(torch.autograd.Function):
    """Zero, with the gradient of ``W' K' diag(h) K W`` in K and h.

    It whitens K before it applies the incoming gradient G. The plain Gram matrix's gradient at
    ``W G W'`` is the same on paper, but would square the condition number.
    """

    @staticmethod
    def forward(ctx: Any, cross: Tensor, whitening: Tensor, weights: Tensor) -> Tensor:
        ctx.save_for_backward(cross, whitening, weights)
        batch = torch.broadcast_shapes(cross.shape[:-2], weights.shape[:-2])
        return cross.new_zeros(()).expand(*batch, *whitening.shape[-2:])

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, Tensor]:
        refuse_second_derivatives()
        cross, whitening, weights = ctx.saved_tensors
        product = _times_upper(cross, whitening) @ ((grad + grad.mT) @ whitening.mT)
        of_weights = torch.linalg.vecdot(product, cross).unsqueeze(-1) / 2
        of_cross = product.mul_(weights).sum_to_size(cross.shape)
        return of_cross, None, of_weights.sum_to_size(weights.shape)
