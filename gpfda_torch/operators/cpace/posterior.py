"""The predictive covariance of a CPACE model."""

from __future__ import annotations

from typing import Any

import torch
from gpytorch import settings
from linear_operator import to_linear_operator
from linear_operator.operators import LinearOperator
from linear_operator.utils.memoize import cached
from torch import Tensor

from gpfda_torch.operators.base.draws import Normals
from gpfda_torch.operators.base.exact import ExactLinearOperator
from gpfda_torch.operators.base.guards import check_dense
from gpfda_torch.operators.base.sitewise import selects_all
from gpfda_torch.operators.cpace.operator import CPACELinearOperator
from gpfda_torch.operators.linalg.chunking import map_rows


class CPACEPosteriorLinearOperator(ExactLinearOperator):
    """``prior - cross M^-1 cross'``, with a diagonal that takes memory linear in its length.

    Args:
        prior: The covariance of the test points, ``(..., m, m)``.
        cross: Their covariance with the pseudo-observations, ``(..., m, r)``.
        cholesky: The lower factor of M, the covariance of those, ``(..., r, r)``.
        signal: ``M - I``, for Matheron's rule. In a tuple it is safe from linear_operator.
    """

    def __init__(
        self,
        prior: CPACELinearOperator,
        cross: CPACELinearOperator,
        cholesky: Tensor,
        signal: tuple[CPACELinearOperator, ...] = (),
    ) -> None:
        batch = torch.broadcast_shapes(prior.batch_shape, cross.batch_shape, cholesky.shape[:-2])
        # Operators are rebuilt during a backward pass, where a needless view would lose gradients.
        self.prior = prior if prior.batch_shape == batch else prior._expand_batch(batch)
        self.cross = cross if cross.batch_shape == batch else cross._expand_batch(batch)
        self.factor = cholesky if cholesky.shape[:-2] == batch else cholesky.expand(*batch, -1, -1)
        super().__init__(self.prior, self.cross, self.factor, signal=signal)
        self.signal = signal

    def _size(self) -> torch.Size:
        return self.prior.shape

    def _transpose_nonbatch(self) -> CPACEPosteriorLinearOperator:
        return CPACEPosteriorLinearOperator(self.prior.mT, self.cross, self.factor, self.signal)

    def _expand_batch(self, batch_shape: torch.Size) -> CPACEPosteriorLinearOperator:
        prior = self.prior._expand_batch(batch_shape)
        return CPACEPosteriorLinearOperator(prior, self.cross, self.factor, self.signal)

    def _matmul(self, rhs: Tensor) -> Tensor:
        if rhs.dim() == 1:
            return self._matmul(rhs.unsqueeze(-1)).squeeze(-1)
        half = torch.linalg.solve_triangular(self.factor, self.cross.mT._matmul(rhs), upper=False)
        solved = torch.linalg.solve_triangular(self.factor.mT, half, upper=True)
        return self.prior._matmul(rhs) - self.cross._matmul(solved)

    def _whiten(self, cross: Tensor) -> Tensor:
        """Return V with ``V V' = cross M^-1 cross'``, in the shape of ``cross``."""
        return torch.linalg.solve_triangular(self.factor, cross.mT, upper=False).mT

    @cached
    def to_dense(self) -> Tensor:
        check_dense(self)
        explained = self._whiten(self.cross.to_dense())
        return self.prior.to_dense() - explained @ explained.mT

    @property
    def _has_fewer_scores_than_rows(self) -> bool:
        design = self.cross.left
        return design.num_sites * design.num_components < design.num_rows

    def _of_scores(self) -> CPACEPosteriorLinearOperator:
        """Return the posterior covariance of the K scores at each of the test sites."""
        scores = self.cross.left.identity()
        cross = self.cross.between(scores, self.cross.right)
        return CPACEPosteriorLinearOperator(self.prior.between(scores, scores), cross, self.factor)

    def _explained_submatrices(self, size: int) -> Tensor:
        """Return diagonal submatrices of ``cross M^-1 cross'``, ``(..., m / size, size, size)``."""

        def submatrices(cross: Tensor) -> Tensor:
            explained = self._whiten(cross).unflatten(-2, (-1, size))
            return (explained @ explained.mT).flatten(-3, -2)

        return map_rows(submatrices, self.cross, multiple_of=size).unflatten(-2, (-1, size))

    @cached(name="diagonal")
    def _diagonal(self) -> Tensor:
        if self._has_fewer_scores_than_rows:
            design = self.cross.left
            submatrices = self._of_scores()._explained_submatrices(design.num_components)
            features = design.features.unsqueeze(-1)
            explained = features.mT @ submatrices.index_select(-3, design.index) @ features
        else:
            explained = self._explained_submatrices(1)
        return self.prior.diagonal() - explained[..., 0, 0]

    def _draw(self, normals: Normals) -> Tensor | None:
        design, joint = self.cross.left, None
        size = min(design.num_rows, design.num_sites * design.num_components)
        if self.signal and size > settings.max_cholesky_size.value():
            joint = self.prior.joined(self.signal[0], self.cross)
        draws = None if joint is None else joint._draw(normals)
        if draws is None:
            return self._narrow_draw(normals)
        old, new = draws.split([self.cross.size(-1), design.num_rows], -2)
        data = old + normals(old.size(-2))
        return new - self.cross._matmul(torch.cholesky_solve(data, self.factor))

    def _narrow_draw(self, normals: Normals) -> Tensor | None:
        if not self._has_fewer_scores_than_rows:
            return None
        # Besides being smaller, the scores' covariance is not singular, as that of the rows is.
        design = self.cross.left
        root = self._of_scores().root_decomposition(method="cholesky").root.to_dense()
        scores = (root @ normals(root.size(-1))).unflatten(-2, (-1, design.num_components))
        return design.spread(scores.unbind(-2))

    def _getitem(self, row_index: Any, col_index: Any, *batch_indices: Any) -> LinearOperator:
        prior = self.prior._getitem(row_index, col_index, *batch_indices)
        rows = self.cross._getitem(row_index, slice(None), *batch_indices)
        factor = self.factor[batch_indices]
        if isinstance(row_index, slice) and isinstance(col_index, slice) and row_index == col_index:
            signal = self.signal if all(map(selects_all, batch_indices)) else ()
            return CPACEPosteriorLinearOperator(prior, rows, factor, signal)
        columns = self.cross._getitem(col_index, slice(None), *batch_indices)
        solved = torch.cholesky_solve(columns.to_dense().mT, factor)
        return to_linear_operator(prior.to_dense() - rows.to_dense() @ solved)

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        return self.to_dense()[(*batch_indices, row_index, col_index)]
