"""Work on tall low-rank factors in chunks of rows, so that a lazy one is never held whole."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from linear_operator.operators import DenseLinearOperator, LinearOperator, MatmulLinearOperator
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from gpfda_torch.operators.keops.operator import KeOpsLinearOperator
from gpfda_torch.operators.linalg.chunking import release_freed_memory, row_slices
from gpfda_torch.operators.linalg.first_order import refuse_second_derivatives

_CHUNKS_BETWEEN_RELEASES = 20


def is_compiled(root: LinearOperator) -> bool:
    """Whether the root is ``K W`` with K in KeOps, so that products with it need no chunks."""
    cross = root.left_linear_op if isinstance(root, MatmulLinearOperator) else None
    return isinstance(cross, KeOpsLinearOperator) and cross.covar_func.keops_formula is not None


def map_chunks(
    function: Callable[..., Any],
    roots: Sequence[LinearOperator],
    *columns: Tensor,
    batch_shape: tuple[int, ...] = (),
) -> Iterator[Any]:
    """Yield ``function(chunks of the roots, *chunks of the columns)``, all ``(..., b, _)``.

    Chunks of a root that is not stored are computed again for the gradient. ``batch_shape`` is
    that of the function's temporaries, if it exceeds the arguments'.
    """
    batch = torch.broadcast_shapes(batch_shape, *(x.shape[:-2] for x in (*roots, *columns)))
    width = sum(root.size(-1) for root in roots)
    slices = row_slices(torch.Size((*batch, roots[0].size(-2), width)), device=roots[0].device)
    # The gradient of a slice is as large as the whole, but those of a split are joined only once.
    step = slices[0].stop
    stored = [r.tensor.split(step, -2) if type(r) is DenseLinearOperator else None for r in roots]
    pieces = [column.split(step, -2) for column in columns]
    recompute = torch.is_grad_enabled() and len(slices) > 1 and None in stored

    def apply(i: int) -> Any:
        if recompute and (i + 1) % _CHUNKS_BETWEEN_RELEASES == 0:
            release_freed_memory()
        chunks = [
            root[..., slices[i], :].to_dense() if split is None else split[i]
            for root, split in zip(roots, stored, strict=True)
        ]
        return function(chunks, *(piece[i] for piece in pieces))

    for i in range(len(slices)):
        yield checkpoint(apply, i, use_reentrant=False) if recompute else apply(i)


def stack_chunks(chunks: Iterator[Tensor], num_rows: int) -> Tensor:
    """Join chunks of rows into ``(..., num_rows, p)``."""
    if torch.is_grad_enabled():
        return torch.cat(list(chunks), dim=-2)
    # Keeping a list of small results between the large temporaries would fragment the heap.
    first = next(chunks)
    result = first.new_empty(*first.shape[:-2], num_rows, first.size(-1))
    head, *others = result.split(max(first.size(-2), 1), -2)
    head.copy_(first)
    for target, chunk in zip(others, chunks, strict=True):
        target.copy_(chunk)
    return result


def row_products(left: LinearOperator, right: LinearOperator) -> Tensor:
    """Return the diagonal of ``left right'``, ``(..., n, 1)``."""
    roots = [left] if left is right else [left, right]
    chunks = map_chunks(lambda u: torch.linalg.vecdot(u[0], u[-1]).unsqueeze(-1), roots)
    return stack_chunks(chunks, left.size(-2))


def side_by_side(panels: Sequence[Tensor]) -> Tensor:
    """Join ``(..., b, m_k)`` into ``(..., b, M)``, broadcasting the batches."""
    if len(panels) == 1:
        return panels[0]
    batch = torch.broadcast_shapes(*(panel.shape[:-2] for panel in panels))
    return torch.cat([panel.expand(*batch, -1, -1) for panel in panels], dim=-1)


def weighted_gram(chunks: Sequence[Tensor], weights: Tensor) -> Tensor:
    """Return the submatrices ``U_k' diag(weights[:, k, l]) U_l`` as one symmetric matrix."""
    root, ranks = side_by_side(chunks), [u.size(-1) for u in chunks]
    # Checkpointing stops recomputing once this has saved its tensors, so it skips the products.
    gradient = _GramGradient.apply(root, weights, ranks)
    with torch.no_grad():
        pairs = zip(root.split(ranks, -1), weights.unbind(-2), strict=True)
        gram = torch.cat([u.mT @ _weigh(root, row, ranks) for u, row in pairs], dim=-2)
    return gram + gradient


def _weigh(root: Tensor, weights: Tensor, ranks: list[int]) -> Tensor:
    """Multiply each ``U_l`` by its column of the weights ``(..., b, K)``."""
    if len(set(ranks)) == 1:
        return (root.unflatten(-1, (len(ranks), -1)) * weights.unsqueeze(-1)).flatten(-2)
    pairs = zip(root.split(ranks, -1), weights.split(1, -1), strict=True)
    return torch.cat([u * column for u, column in pairs], dim=-1)


class _GramGradient(torch.autograd.Function):
    """Zero, with the Gram matrix's gradient: by symmetry one product, where autograd takes two."""

    @staticmethod
    def forward(ctx: Any, root: Tensor, weights: Tensor, ranks: list[int]) -> Tensor:
        ctx.save_for_backward(root, weights)
        ctx.ranks = ranks
        batch = torch.broadcast_shapes(root.shape[:-2], weights.shape[:-3])
        return root.new_zeros(()).expand(*batch, sum(ranks), sum(ranks))

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor, None]:
        refuse_second_derivatives()
        (root, weights), ranks = ctx.saved_tensors, ctx.ranks
        parts, bands = root.split(ranks, -1), ((grad + grad.mT) / 2).split(ranks, -2)
        of_root, of_weights = torch.zeros_like(root), []
        for u, band, row in zip(parts, bands, weights.unbind(-2), strict=True):
            product = u @ band
            of_root += _weigh(product, 2 * row, ranks).sum_to_size(root.shape)
            sums = [part.sum(-1) for part in product.mul_(root).split(ranks, -1)]
            of_weights.append(torch.stack(sums, dim=-1))
        return of_root, torch.stack(of_weights, dim=-2).sum_to_size(weights.shape), None
