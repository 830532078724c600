"""A QR factorisation of every site's eigenfunction values at once."""

from __future__ import annotations

import torch
from torch import Tensor

from gpfda_torch.operators.base.design import Design


class SiteBasis:
    """Orthonormal columns Q, ``(..., n, r)``, that span a design, each confined to one site.

    A site contributes no more columns than it has rows or components, so ``r <= min(n, N K)``.
    Q is a constant to autograd: it has no derivative where a site's rank changes.

    Attributes:
        index: The site of each column, ``(r,)``.
    """

    def __init__(self, design: Design) -> None:
        self._padded = _orthonormalise(design.with_features(design.features.detach()))
        used = design.sum_by_site(self._padded.features.square()).mT > 0
        used = used.reshape(-1, design.num_components * design.num_sites).any(0)
        self._columns = used.nonzero().squeeze(-1)
        self.index = self._columns % design.num_sites

    def project(self, values: Tensor) -> Tensor:
        """``Q' values``: ``(..., n, p)`` to ``(..., r, p)``."""
        parts = [self._padded.collect(k, values) for k in range(self._padded.num_components)]
        return torch.cat(parts, dim=-2).index_select(-2, self._columns)

    def lift(self, values: Tensor) -> Tensor:
        """``Q values``: ``(..., r, p)`` to ``(..., n, p)``."""
        shape = (self._padded.num_components, self._padded.num_sites)
        padded = values.new_zeros(*values.shape[:-2], shape[0] * shape[1], values.size(-1))
        padded = padded.index_copy(-2, self._columns, values)
        return self._padded.spread(padded.unflatten(-2, shape).unbind(-3))


def _orthonormalise(design: Design) -> Design:
    """Run Gram-Schmidt within each site, leaving zeros where a component adds no direction.

    Factorising the Gram matrices instead would square their condition numbers, and they are
    singular at any site with fewer rows than components.
    """
    basis = torch.zeros_like(design.features)
    limits = torch.finfo(basis.dtype)

    def remove_span(column: Tensor) -> tuple[Tensor, Tensor]:
        overlap = design.at_rows(design.sum_by_site(basis * column))
        remainder = column - (basis * overlap).sum(-1, keepdim=True)
        return remainder, design.sum_by_site(remainder.square())

    for k in range(design.num_components):
        column, first_square = remove_span(design.features[..., k, None])
        column, square = remove_span(column)
        # What shrinks again on a second pass was only rounding error inside the span.
        is_new = (square > first_square / 2) & (square > limits.tiny / limits.eps)
        basis[..., k, None] = column * design.at_rows(torch.where(is_new, square.rsqrt(), 0))
    return design.with_features(basis)
