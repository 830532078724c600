"""Exact ways to solve ``C = K + W^-1``, where K is separable and W holds each cell's precision.

A cell of zero precision is a gap: ``C^-1`` is zero in its row and column. The solvers are built
from constants, and give their callers the means to attach gradients.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

import torch
from linear_operator.operators import LinearOperator
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from gpfda_torch.operators.linalg.cholesky import (
    check_finite,
    cholesky_inverse,
    cholesky_logdet,
    finite_cholesky,
)
from gpfda_torch.operators.linalg.chunking import map_rows, row_slices
from gpfda_torch.operators.linalg.kronecker import kronecker_column, kronecker_matmul

# An eigenvalue further below zero than this share of the largest is no rounding error.
_MOST_NEGATIVE = 1e-3


class CellSolver(Protocol):
    """The algebra of C over c cells."""

    def solve(self, rhs: Tensor) -> tuple[Tensor, Tensor]:
        """Return ``C^-1 rhs``, ``(..., c, p)``, and the diagonal of ``rhs' C^-1 rhs``."""

    def logdet(self) -> Tensor:
        """Return ``log det(I + K W)``, ``(...)``."""

    def traces(self, signal: LinearOperator) -> tuple[Tensor, Tensor]:
        """Return ``tr(C^-1 signal)``, with the gradient of ``signal``, and ``diag(C^-1)``."""

    def explained(self, cross: LinearOperator) -> Tensor | None:
        """Return ``diag(cross C^-1 cross')``, ``(..., m, 1)``, or None if that takes m solves."""


class CholeskySolver:
    """Any cells and any noise, by a dense factor of ``I + W^1/2 K W^1/2``."""

    def __init__(self, signal: LinearOperator, precision: Tensor) -> None:
        self.root = precision.sqrt()
        matrix = self.root * signal.to_dense() * self.root.mT
        matrix.diagonal(dim1=-2, dim2=-1).add_(1)
        self.cholesky = finite_cholesky(matrix)

    def _whiten(self, rhs: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.cholesky, self.root * rhs, upper=False)

    def solve(self, rhs: Tensor) -> tuple[Tensor, Tensor]:
        half = self._whiten(rhs)
        solution = torch.linalg.solve_triangular(self.cholesky.mT, half, upper=True)
        return self.root * solution, half.square().sum(-2)

    def logdet(self) -> Tensor:
        return cholesky_logdet(self.cholesky)

    def traces(self, signal: LinearOperator) -> tuple[Tensor, Tensor]:
        inverse = self.root * cholesky_inverse(self.cholesky) * self.root.mT
        diagonal = inverse.diagonal(dim1=-2, dim2=-1).unsqueeze(-1)
        return (inverse * signal.to_dense()).sum((-2, -1)), diagonal

    def explained(self, cross: LinearOperator) -> Tensor:
        return map_rows(lambda rows: self._whiten(rows.mT).square().sum(-2).unsqueeze(-1), cross)


class EigenSolver:
    """A full grid with one precision w: ``C = Q (Λ + 1 / w) Q'``, where Q and Λ are separable.

    No gradient passes through Q, so repeated eigenvalues do no harm.

    Args:
        factors: The factors of K, each ``(..., N_k, N_k)``.
        precision: w, ``(..., 1, 1)``.
    """

    def __init__(self, factors: Sequence[Tensor], precision: Tensor) -> None:
        self.axis_eigenvalues, self.vectors = zip(*map(eigendecomposition, factors), strict=True)
        self.eigenvalues = kronecker_column(self.axis_eigenvalues)
        self.precision = precision
        self.inverse = 1 / (self.eigenvalues + 1 / precision)

    def to_spectrum(self, values: Tensor) -> Tensor:
        """``Q' values``."""
        return kronecker_matmul([vectors.mT for vectors in self.vectors], values)

    def to_grid(self, values: Tensor) -> Tensor:
        """``Q values``."""
        return kronecker_matmul(self.vectors, values)

    def solve(self, rhs: Tensor) -> tuple[Tensor, Tensor]:
        rotated = self.to_spectrum(rhs)
        solved = self.inverse * rotated
        return self.to_grid(solved), (rotated * solved).sum(-2)

    def logdet(self) -> Tensor:
        return (self.precision * self.eigenvalues).log1p().sum((-2, -1))

    def traces(self, signal: LinearOperator) -> tuple[Tensor, Tensor]:
        pairs = zip(signal.dense_factors(), self.vectors, strict=True)
        rotated = kronecker_column([(q * (factor @ q)).sum(-2) for factor, q in pairs])
        diagonal = kronecker_matmul([q.square() for q in self.vectors], self.inverse)
        return (self.inverse * rotated).sum((-2, -1)), diagonal

    def explained(self, cross: LinearOperator) -> Tensor:
        pairs = zip(cross.covariances, self.vectors, strict=True)
        squares = [map_rows(q.__rmatmul__, part).square() for part, q in pairs]
        return cross.scale * cross.between(cross.left, cross.right, squares)._matmul(self.inverse)


class SchurSolver:
    """A grid with one precision and a few gaps g. With P the inverse on the full grid,

        C^-1 = P - V V',    V V' = P[:, g] P[g, g]^-1 P[g, :].

    Args:
        full: The solver of the grid without gaps.
        gaps: The places of the gaps in the flattened grid, ``(g,)``.
    """

    def __init__(self, full: EigenSolver, gaps: Tensor) -> None:
        self.full, self.gaps = full, gaps
        places = torch.unravel_index(gaps, [vectors.size(-1) for vectors in full.vectors])
        rows = [q.index_select(-2, i) for q, i in zip(full.vectors, places, strict=True)]
        columns = full.to_grid(full.inverse * kronecker_column(rows).squeeze(-1).mT)
        self.cholesky = finite_cholesky(columns.index_select(-2, gaps))
        self.downdate = torch.linalg.solve_triangular(self.cholesky, columns.mT, upper=False).mT

    def solve(self, rhs: Tensor) -> tuple[Tensor, Tensor]:
        # Filling the gaps with their conditional means avoids subtracting two large solutions.
        fill = torch.linalg.solve_triangular(self.cholesky.mT, self.downdate.mT @ rhs, upper=True)
        rhs = rhs.expand(*fill.shape[:-2], -1, -1)
        return self.full.solve(rhs.index_add(-2, self.gaps, -fill))

    def logdet(self) -> Tensor:
        return self.full.logdet() + cholesky_logdet(self.cholesky * self.full.precision.rsqrt())

    def traces(self, signal: LinearOperator) -> tuple[Tensor, Tensor]:
        trace, diagonal = self.full.traces(signal)
        lost_trace, lost_diagonal = low_rank_traces(self.downdate, signal)
        return trace - lost_trace, diagonal - lost_diagonal

    def explained(self, cross: LinearOperator) -> Tensor:
        explained = self.full.explained(cross)
        shape = torch.Size((len(self.gaps), max(cross.matrix_shape)))
        for gaps in row_slices(shape, device=explained.device):
            lost = cross._matmul(self.downdate[..., gaps])
            explained = explained - lost.square().sum(-1, keepdim=True)
        return explained


def low_rank_traces(root: Tensor, signal: LinearOperator) -> tuple[Tensor, Tensor]:
    """Return ``tr(root root' signal)`` and ``diag(root root')``, for a signal on a whole grid."""
    product = kronecker_matmul(signal.dense_factors(), root)
    return (root * product).sum((-2, -1)), root.square().sum(-1, keepdim=True)


def eigendecomposition(factor: Tensor) -> tuple[Tensor, Tensor]:
    """Return the rising eigenvalues, none negative, and the eigenvectors of a covariance."""
    check_finite(factor)
    values, vectors = torch.linalg.eigh(factor)
    if (values[..., 0] < -_MOST_NEGATIVE * values[..., -1]).any():
        raise NotPSDError(
            "A factor of the separable covariance is not positive semi-definite: "
            f"it has the eigenvalue {values.min():g}."
        )
    return values.clamp_min(0), vectors
