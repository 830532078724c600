"""The CPACE covariance, with and without noise, as linear operators."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from linear_operator import to_linear_operator
from linear_operator.operators import DiagLinearOperator, LinearOperator
from torch import Tensor

from gpfda_torch.operators.base.design import Design, dense_covariance
from gpfda_torch.operators.base.draws import Normals, deviation, draw
from gpfda_torch.operators.base.guards import check_dense, warn_of_stock_iterations
from gpfda_torch.operators.base.noisy import NoisyLinearOperator
from gpfda_torch.operators.base.sitewise import SitewiseLinearOperator, selects_all
from gpfda_torch.operators.cpace import score_space
from gpfda_torch.operators.nystrom.joint import join, stacked
from gpfda_torch.operators.nystrom.noisy import NoisyNystromLinearOperator, ScoreCovariance
from gpfda_torch.operators.nystrom.operator import NystromLinearOperator


class CPACELinearOperator(SitewiseLinearOperator):
    """``scale * sum_k Z_k A_k Z_k'``, where the Z on each side is a :class:`Design`.

    The batch dimensions of the arguments broadcast. A score covariance may be a kernel that is yet
    to be evaluated: scaling, taking rows or columns, and the diagonal leave it so.

    Args:
        left_features: The eigenfunctions at the rows' times, ``(..., n, K)``.
        right_features: The same for the columns, ``(..., m, K)``.
        scale: A common factor, ``(..., 1, 1)``.
        *covariances: The K score covariances ``A_k``, each ``(..., N, M)``.
        indices: The site of each row, ``(n,)``, and of each column, ``(m,)``. As a tuple they are
            safe from linear_operator, which would cast and batch a tensor argument.
    """

    def __init__(
        self,
        left_features: Tensor,
        right_features: Tensor,
        scale: Tensor,
        *covariances: Tensor | LinearOperator,
        indices: tuple[Tensor, Tensor],
    ) -> None:
        self.covariances = [to_linear_operator(covariance) for covariance in covariances]
        super().__init__(left_features, right_features, scale, *self.covariances, indices=indices)
        num_left, num_right = self.covariances[0].matrix_shape
        self.left = Design(left_features, indices[0].to(scale.device), num_left)
        self.right = Design(right_features, indices[1].to(scale.device), num_right)
        self.scale = scale

    def between(
        self, left: Design, right: Design, covariances: Sequence[LinearOperator] | None = None
    ) -> CPACELinearOperator:
        """Return this operator with other designs and, if given, other score covariances."""
        covariances = self.covariances if covariances is None else covariances
        args = (left.features, right.features, self.scale, *covariances)
        return CPACELinearOperator(*args, indices=(left.index, right.index))

    def dense_covariances(self) -> list[Tensor]:
        """Return each ``scale * A_k`` as a tensor."""
        matrices = [covariance.to_dense() for covariance in self.covariances]
        is_unscaled = self.scale.dim() == 2 and not self.scale.requires_grad and self.scale == 1
        return matrices if is_unscaled else [self.scale * matrix for matrix in matrices]

    @property
    def has_same_sites(self) -> bool:
        """Whether the rows and the columns are assigned to sites alike."""
        left, right = self.left, self.right
        return left.num_sites == right.num_sites and torch.equal(left.index, right.index)

    @property
    def has_nystrom_scores(self) -> bool:
        """Whether every score covariance is of low rank, but for its diagonal."""
        return all(
            isinstance(part, NystromLinearOperator) and part.is_diagonal_plus_low_rank
            for part in self.covariances
        )

    def as_scores(self) -> ScoreCovariance:
        """Return the operator in the form that weight space takes, if its scores are Nyström."""
        covariances = [part._with_scale(part.scale * self.scale) for part in self.covariances]
        return ScoreCovariance(self.left, covariances, self.right.index)

    as_distinct_scores = as_scores

    def _size(self) -> torch.Size:
        return self._size_with(self.left.num_rows, self.right.num_rows)

    def _matmul(self, rhs: Tensor) -> Tensor:
        warn_of_stock_iterations()
        if rhs.dim() == 1:
            return self._matmul(rhs.unsqueeze(-1)).squeeze(-1)
        scores = [part @ self.right.collect(k, rhs) for k, part in enumerate(self.covariances)]
        return self.scale * self.left.spread(scores)

    def _transpose_nonbatch(self) -> CPACELinearOperator:
        return self.between(self.right, self.left, [part.mT for part in self.covariances])

    def _draw(self, normals: Normals) -> Tensor | None:
        if not self.has_same_sites:
            return None
        scores = [draw(part, normals) for part in self.covariances]
        return deviation(self.scale) * self.left.spread(scores)

    def joined(
        self, train: CPACELinearOperator, cross: CPACELinearOperator
    ) -> CPACELinearOperator | None:
        old, new = train.left, self.left
        if not (self.has_same_sites and torch.equal(new.index, cross.left.index)):
            return None
        between = cross.renumbered(old).covariances
        parts = zip(train.covariances, between, self.covariances, strict=True)
        joint = [join(*blocks, most_dense_rows=new.num_rows) for blocks in parts]
        if any(part is None for part in joint):
            return None
        index = torch.cat([old.index, new.index + old.num_sites])
        rows = Design(stacked(old.features, new.features), index, old.num_sites + new.num_sites)
        return self.between(rows, rows, joint)

    def renumbered(self, columns: Design) -> CPACELinearOperator:
        """Return this operator with its columns' sites numbered as in ``columns``.

        Two evaluations may number the same sites differently, for instance under a gradient in x.
        """
        ours, theirs = self.right.index, columns.index
        if self.right.num_sites == columns.num_sites and torch.equal(ours, theirs):
            return self
        sites = theirs.new_zeros(columns.num_sites).scatter_(0, theirs, ours)
        return self.between(self.left, columns, [part[..., :, sites] for part in self.covariances])

    def to_dense(self) -> Tensor:
        check_dense(self)
        return dense_covariance(self.left, self.dense_covariances(), self.right)

    def _diagonal(self) -> Tensor:
        rows, columns = self.left.index, self.right.index
        if self.has_same_sites:
            entries = [part.diagonal()[..., rows] for part in self.covariances]
        else:
            entries = [part.to_dense()[..., rows, columns] for part in self.covariances]
        stacked = torch.stack(torch.broadcast_tensors(*entries), dim=-1)
        return (self.scale * self.left.features * stacked * self.right.features).sum(-1)

    def _getitem(self, row_index: Any, col_index: Any, *batch_indices: Any) -> LinearOperator:
        result = self._index_batch(batch_indices)
        left, right, covariances = result.left, result.right, result.covariances
        if not selects_all(row_index):
            left, sites = left.take(row_index)
            covariances = [part[..., sites, :] for part in covariances]
        if not selects_all(col_index):
            right, sites = right.take(col_index)
            covariances = [part[..., :, sites] for part in covariances]
        return result.between(left, right, covariances)

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        left = self._broadcast(self.left.features)[(*batch_indices, row_index)]
        right = self._broadcast(self.right.features)[(*batch_indices, col_index)]
        sites = (*batch_indices, self.left.index[row_index], self.right.index[col_index])
        entries = [self._broadcast(part)[sites] for part in self.dense_covariances()]
        return (left * torch.stack(entries, dim=-1) * right).sum(-1)

    def __add__(self, other: Tensor | LinearOperator | float) -> LinearOperator:
        if isinstance(other, DiagLinearOperator) and self.has_same_sites:
            if self.has_nystrom_scores:
                return NoisyNystromLinearOperator(self, other)
            return NoisyCPACELinearOperator(self, other)
        return super().__add__(other)


class NoisyCPACELinearOperator(NoisyLinearOperator):
    """A :class:`CPACELinearOperator` plus noise, solved in score space."""

    signal: CPACELinearOperator

    def whiten(self, missing: Tensor | None = None) -> tuple[Design, Tensor]:
        """Return the design with unit noise, and the factor ``(..., n, 1)`` that each row took.

        Rows that are ``missing``, ``(..., n, 1)``, take a factor of zero and so count for nothing.
        """
        noise = self.noise_variances()
        factor = noise.rsqrt() if missing is None else noise.rsqrt() * ~missing
        # The two sides are equal. Averaging gives each half the gradient, as a dense solver would.
        features = (self.signal.left.features + self.signal.right.features) / 2
        return self.signal.left.with_features(features * factor), factor

    def _exact_solve(self, rhs: Tensor) -> Tensor:
        design, factor = self.whiten()
        return factor * score_space.solve(design, self.signal.dense_covariances(), factor * rhs)

    def _exact_inv_quad_logdet(self, rhs: Tensor) -> tuple[Tensor, Tensor]:
        design, factor = self.whiten()
        covariances = self.signal.dense_covariances()
        inv_quad, logdet = score_space.inv_quad_logdet(design, covariances, factor * rhs)
        return inv_quad, logdet - 2 * factor.log().sum((-2, -1))
