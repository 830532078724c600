"""A whole table of Gaussian values, whose rows and columns each have a covariance.

A ``CellSystem`` gives the same answers for any cells. This case is written out because a sampler
needs it thousands of times, and because here both factors can keep a low rank.
"""

import math

import torch
from linear_operator.operators import LinearOperator
from torch import Tensor

from gpfda_torch.operators.linalg.cholesky import check_finite
from gpfda_torch.operators.linalg.first_order import with_gradient_of
from gpfda_torch.operators.nystrom.operator import NystromLinearOperator
from gpfda_torch.operators.separable.solvers import eigendecomposition


class TableSystem:
    """``values``, ``(n, T)``, with the covariance ``C = scale * rows ⊗ columns + I``.

    A Nyström factor must have no diagonal correction. Its cost is linear in its length.
    """

    def __init__(
        self, scale: Tensor, rows: LinearOperator, columns: LinearOperator, values: Tensor
    ) -> None:
        self.scale, self.values = scale, values
        self.rows, self.columns = _Spectrum(rows), _Spectrum(columns)
        u, v = self.rows.vectors, self.columns.vectors
        with torch.no_grad():
            self.eigenvalues = scale * self.rows.values[:, None] * self.columns.values
            self.inverse = 1 / (1 + self.eigenvalues)
            self.rotated = u.mT @ values @ v
            self.solved = self.inverse * self.rotated
            # What lies outside the span of a low-rank factor is pure noise.
            is_thin = self.rotated.shape != values.shape
            self.rest = values - u @ self.rotated @ v.mT if is_thin else torch.zeros_like(values)

    def log_density(self) -> Tensor:
        """Return the log density of the values, with first derivatives."""
        quadratic = (self.rotated * self.solved).sum() + self.rest.square().sum()
        constant = self.values.numel() * math.log(2 * math.pi)
        density = -(quadratic + self.eigenvalues.log1p().sum() + constant) / 2
        if not torch.is_grad_enabled():
            return density
        # The gradient in C is (α α' - C^-1) / 2, where α = C^-1 values.
        scale, rows, columns = self.scale.detach(), self.rows, self.columns
        alpha = rows.vectors @ self.solved @ columns.vectors.mT + self.rest
        in_scale = (self.eigenvalues * (self.solved.square() - self.inverse)).sum() / scale
        in_factors = rows.trace(alpha, self.inverse, columns)
        in_factors = in_factors + columns.trace(alpha.mT, self.inverse.mT, rows)
        linear = (in_scale * self.scale + scale * in_factors) / 2 - (alpha * self.values).sum()
        return with_gradient_of(density, linear)

    def condition(self, rows: LinearOperator, columns: LinearOperator) -> tuple[Tensor, Tensor]:
        """Return the mean of a new table and its explained variance, each ``(m, T')``.

        The arguments are the factors' covariances from new to old, ``(m, n)`` and ``(T', T)``.
        """
        left = self.scale * (rows.to_dense() @ self.rows.vectors)
        right = columns.to_dense() @ self.columns.vectors
        return left @ self.solved @ right.mT, left.square() @ self.inverse @ right.square().mT


class _Spectrum:
    """A factor's eigenvalues and eigenvectors, through which no gradient passes."""

    def __init__(self, factor: LinearOperator) -> None:
        self.is_root = isinstance(factor, NystromLinearOperator)
        if self.is_root:
            self.matrix = factor.left.to_dense() * factor.scale.sqrt()
            check_finite(self.matrix)
            self.vectors, roots, _ = torch.linalg.svd(self.matrix.detach(), full_matrices=False)
            self.values = roots.square()
        else:
            self.matrix = factor.to_dense()
            self.values, self.vectors = eigendecomposition(self.matrix.detach())

    def trace(self, alpha: Tensor, inverse: Tensor, other: "_Spectrum") -> Tensor:
        """Return ``tr((α α' - C^-1) (self ⊗ other))``, with the gradient in this factor."""
        gained = alpha @ other.vectors * other.values.sqrt()
        lost = self.vectors * (inverse @ other.values).sqrt()
        if self.is_root:
            return (gained.mT @ self.matrix).square().sum() - (lost.mT @ self.matrix).square().sum()
        return ((gained @ gained.mT - lost @ lost.mT) * self.matrix).sum()
