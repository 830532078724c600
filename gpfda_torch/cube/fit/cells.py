"""The covariance between the cells of patches, from that of their sites and that of their dates."""

from typing import Any

import torch
from torch import Tensor


def between_cells(in_space: Tensor, in_time: Tensor, site: Tensor, date: Tensor) -> Tensor:
    """Σ_j a_j(s, s') b_j(t, t'), (P, n, n), for cells given by their `site` and `date`, (P, n).

    `in_space` is (J, P, S, S), and `in_time` is (J, P, W, W).
    """
    (a, site_rows), (b, date_rows) = _by_column(in_space, site), _by_column(in_time, date)
    return _SumOfProducts.apply(a, b, site_rows, date_rows).unflatten(0, site.shape)


def _by_column(tables: Tensor, index: Tensor) -> tuple[Tensor, Tensor]:
    """The tables with a column for each cell, (J, P r, n), and the row of each cell, (P n,)."""
    n_terms, n_patches, n_rows, _ = tables.shape
    columns = tables.gather(3, index[:, None].expand(n_terms, -1, n_rows, -1))
    first = n_rows * torch.arange(n_patches, device=index.device)[:, None]
    return columns.flatten(1, 2), (first + index).flatten()


class _SumOfProducts(torch.autograd.Function):
    """Σ_j a_j[rows_a] * b_j[rows_b]. One term at a time, the temporaries stay in the cache."""

    @staticmethod
    def forward(ctx: Any, a: Tensor, b: Tensor, rows_a: Tensor, rows_b: Tensor) -> Tensor:
        ctx.save_for_backward(a, b, rows_a, rows_b)
        total = a.new_zeros(len(rows_a), a.size(-1))
        first, second = torch.empty_like(total), torch.empty_like(total)
        for a_j, b_j in zip(a, b, strict=True):
            torch.index_select(a_j, 0, rows_a, out=first)
            total.addcmul_(first, torch.index_select(b_j, 0, rows_b, out=second))
        return total

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor, None, None]:
        a, b, rows_a, rows_b = ctx.saved_tensors
        of_a, of_b, term = torch.zeros_like(a), torch.zeros_like(b), torch.empty_like(grad)
        for gradients, rows, other, other_rows in (
            (of_a, rows_a, b, rows_b),
            (of_b, rows_b, a, rows_a),
        ):
            for gradient, factor in zip(gradients, other, strict=True):
                gradient.index_add_(
                    0, rows, torch.index_select(factor, 0, other_rows, out=term).mul_(grad)
                )
        return of_a, of_b, None, None
