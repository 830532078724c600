"""The sparse matrix that maps the scores at the sites to the observations."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from gpfda_torch.operators.linalg.chunking import row_slices
from gpfda_torch.operators.linalg.first_order import needs_graph
from gpfda_torch.operators.linalg.kronecker import sum_by_cell


@dataclass(frozen=True)
class Design:
    """``Z = [Z_1, ..., Z_K]``, where row i of ``Z_k`` is ``features[i, k]`` in column ``index[i]``.

    Attributes:
        features: The eigenfunctions at each row's time, ``(..., n, K)``.
        index: Each row's site, ``(n,)``, the same throughout a batch.
        num_sites: The number of sites, N.
    """

    features: Tensor
    index: Tensor
    num_sites: int

    @property
    def num_rows(self) -> int:
        return self.features.size(-2)

    @property
    def num_components(self) -> int:
        return self.features.size(-1)

    def __getitem__(self, rows: slice) -> Design:
        return Design(self.features[..., rows, :], self.index[rows], self.num_sites)

    def with_features(self, features: Tensor) -> Design:
        return replace(self, features=features)

    def sum_by_site(self, values: Tensor) -> Tensor:
        """Add up the rows of each site: ``(..., n, p)`` to ``(..., N, p)``."""
        return sum_by_cell(values, self.index, self.num_sites)

    def at_rows(self, values: Tensor) -> Tensor:
        """Give each row its site's values: ``(..., N, p)`` to ``(..., n, p)``."""
        return values.index_select(-2, self.index)

    def collect(self, k: int, values: Tensor) -> Tensor:
        """``Z_k' values``: ``(..., n, p)`` to ``(..., N, p)``."""
        return self.sum_by_site(self.features[..., k, None] * values)

    def spread(self, scores: Sequence[Tensor]) -> Tensor:
        """``sum_k Z_k scores[k]``: K tensors ``(..., N, p)`` to ``(..., n, p)``."""
        total = self.features.new_zeros(())
        for k, score in enumerate(scores):
            total = torch.addcmul(total, self.features[..., k, None], self.at_rows(score))
        return total

    def take(self, rows: slice | Tensor) -> tuple[Design, Tensor]:
        """Return the design of some rows, on only the sites that they use, and those sites."""
        sites, index = self.index[rows].unique(return_inverse=True)
        return Design(self.features[..., rows, :], index, len(sites)), sites

    def identity(self) -> Design:
        """Return the design whose row ``i K + k`` is score k at site i."""
        eye = torch.eye(self.num_components, dtype=self.features.dtype, device=self.index.device)
        index = torch.arange(self.num_sites, device=self.index.device)
        return Design(eye.repeat(self.num_sites, 1), index.repeat_interleave(len(eye)), len(index))


def dense_covariance(left: Design, covariances: Sequence[Tensor], right: Design) -> Tensor:
    """Return ``sum_k Z_k A_k Z_k'``, with the first Z from ``left``, the second from ``right``."""
    total = _zeros(left, covariances, right)
    # Autograd would copy the whole gradient once for each chunk that is written in place.
    is_whole = needs_graph(left.features, right.features, *covariances)
    for rows in [slice(None)] if is_whole else row_slices(total.shape, device=total.device):
        _add_covariance(total[..., rows, :], left[rows], covariances, right)
    return total


@torch.no_grad()
def upper_covariance(design: Design, covariances: Sequence[Tensor]) -> Tensor:
    """Return a matrix whose upper triangle is that of ``sum_k Z_k A_k Z_k'``."""
    total = _zeros(design, covariances, design)
    for rows in row_slices(total.shape, in_cache=total.is_cpu, device=total.device):
        columns = slice(rows.start, None)
        _add_covariance(total[..., rows, columns], design[rows], covariances, design[columns])
    return total


def _zeros(left: Design, covariances: Sequence[Tensor], right: Design) -> Tensor:
    tensors = (left.features, right.features, *covariances)
    batch_shape = torch.broadcast_shapes(*(tensor.shape[:-2] for tensor in tensors))
    return left.features.new_zeros(*batch_shape, left.num_rows, right.num_rows)


def _add_covariance(
    total: Tensor, left: Design, covariances: Sequence[Tensor], right: Design
) -> None:
    for k, covariance in enumerate(covariances):
        part = left.features[..., k, None] * left.at_rows(covariance)
        part = part.gather(-1, right.index.expand(*part.shape[:-1], -1))
        total.addcmul_(part, right.features[..., None, :, k].contiguous())


def distinct_sites(coordinates: Tensor) -> tuple[Tensor, Tensor]:
    """Return the distinct rows ``(..., N, d)`` of ``(..., n, d)``, and each row's place in them.

    In a batch, two rows share a site if they are equal in every member. Coordinates that need a
    gradient are all kept apart, because each row has a derivative of its own.
    """
    num_rows = coordinates.size(-2)
    rows = torch.arange(num_rows, device=coordinates.device)
    if coordinates.requires_grad or num_rows == 0:
        return coordinates, rows

    # Refining a column at a time is many times faster than torch.unique(dim=...).
    index, representatives = torch.zeros_like(rows), rows[:1]
    for column in coordinates.mT.reshape(-1, num_rows):
        # Most columns of a wide input, such as a sampled curve, split no site and need no sort.
        if torch.equal(column[representatives][index], column):
            continue
        values, rank = column.unique(return_inverse=True)
        labels, index = (index * len(values) + rank).unique(return_inverse=True)
        representatives = rows.new_zeros(len(labels)).scatter_(0, index, rows)
    return coordinates.index_select(-2, representatives), index
