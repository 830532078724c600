"""A predictive covariance that leaves its algebra to the training covariance's solver."""

from __future__ import annotations

from typing import Any

import torch
from gpytorch import settings
from linear_operator import to_linear_operator
from linear_operator.operators import LinearOperator
from linear_operator.utils.memoize import cached
from torch import Tensor

from gpfda_torch.operators.base.draws import Normals, deviation
from gpfda_torch.operators.base.exact import ExactLinearOperator
from gpfda_torch.operators.base.guards import check_dense
from gpfda_torch.operators.base.sitewise import selects_all
from gpfda_torch.operators.linalg.chunking import map_rows


class PosteriorLinearOperator(ExactLinearOperator):
    """``prior - cross train^-1 cross'``, with a diagonal that takes memory linear in its length.

    A subclass gives ``_explained_variance``, and either ``to_data`` and ``_explain`` or the two
    methods that use them. Draws take linear memory too if the prior can be ``joined``.

    Args:
        prior: The covariance of the test points, ``(..., m, m)``.
        cross: Their covariance with the training rows, ``(..., m, n)``.
        train: The noisy covariance of those, which holds their factorisation, ``(..., n, n)``.
    """

    def __init__(self, prior: LinearOperator, cross: LinearOperator, train: LinearOperator) -> None:
        super().__init__(prior, cross, train)
        self.prior, self.cross, self.train = prior, cross, train

    @property
    def to_data(self) -> LinearOperator:
        """The covariance of the test points with the data, in the form that the solver takes."""
        raise NotImplementedError

    def _explain(self, columns: Tensor) -> Tensor:
        """Return the posterior mean at the test points, given columns of such data."""
        raise NotImplementedError

    def _explained_variance(self) -> Tensor:
        """Return the diagonal of ``cross train^-1 cross'``, ``(..., m)``."""
        raise NotImplementedError

    def _as_data(self, values: Tensor) -> Tensor:
        """Return values at the training rows, ``(..., n, p)``, as ``_explain`` takes them."""
        return values

    def _draw(self, normals: Normals) -> Tensor | None:
        """Matheron's rule: a prior draw, less the posterior mean given its own noisy data."""
        is_large = self.size(-1) > settings.max_cholesky_size.value()
        joint = self.prior.joined(self.train.signal, self.cross) if is_large else None
        draws = None if joint is None else joint._draw(normals)
        if draws is None:
            return None
        old, new = draws.split([self.train.size(-1), self.size(-1)], -2)
        noise = self.train.noise_variances()
        noise = noise.where(noise.isfinite(), 0)  # A gap counts for nothing, whatever its value.
        return new - self._explain(self._as_data(old + deviation(noise) * normals(old.size(-2))))

    def _size(self) -> torch.Size:
        batch_shapes = (term.batch_shape for term in (self.prior, self.cross, self.train))
        return torch.broadcast_shapes(*batch_shapes) + self.prior.matrix_shape

    def _transpose_nonbatch(self) -> LinearOperator:
        return type(self)(self.prior.mT, self.cross, self.train)

    def _expand_batch(self, batch_shape: torch.Size) -> LinearOperator:
        return type(self)(self.prior._expand_batch(batch_shape), self.cross, self.train)

    def _permute_batch(self, *dims: int) -> LinearOperator:
        return to_linear_operator(self.to_dense())._permute_batch(*dims)

    def _unsqueeze_batch(self, dim: int) -> LinearOperator:
        return to_linear_operator(self.to_dense())._unsqueeze_batch(dim)

    def matmul(self, other: Tensor | LinearOperator) -> Tensor | LinearOperator:
        # The default rebuilds the operator, and would factorise `train` again.
        return self._matmul(other) if isinstance(other, Tensor) else super().matmul(other)

    def _matmul(self, rhs: Tensor) -> Tensor:
        if rhs.dim() == 1:
            return self._matmul(rhs.unsqueeze(-1)).squeeze(-1)
        return self.prior._matmul(rhs) - self._explain(self.to_data.mT._matmul(rhs))

    @cached
    def to_dense(self) -> Tensor:
        check_dense(self)
        explained = map_rows(lambda rows: self._explain(rows.mT).mT, self.to_data)
        return self.prior.to_dense() - (explained + explained.mT) / 2

    @cached(name="diagonal")
    def _diagonal(self) -> Tensor:
        variance = self.prior.diagonal() - self._explained_variance()
        return variance.clamp_min(0)

    def _getitem(self, row_index: Any, col_index: Any, *batch_indices: Any) -> LinearOperator:
        are_slices = isinstance(row_index, slice) and isinstance(col_index, slice)
        if are_slices and row_index == col_index and all(map(selects_all, batch_indices)):
            prior, cross = self.prior[..., row_index, col_index], self.cross[..., row_index, :]
            return type(self)(prior, cross, self.train)
        return to_linear_operator(self.to_dense())._getitem(row_index, col_index, *batch_indices)

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        return self.to_dense()[(*batch_indices, row_index, col_index)]
