"""Approximations M of ``I + W^1/2 K W^1/2``, where K is a sum of separable terms on a grid."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor

from gpfda_torch.operators.base.design import distinct_sites
from gpfda_torch.operators.linalg.cholesky import cholesky_logdet, finite_cholesky
from gpfda_torch.operators.linalg.kronecker import Cells, kronecker_column, sum_by_cell
from gpfda_torch.operators.separable.operator import SeparableLinearOperator
from gpfda_torch.operators.separable.solvers import EigenSolver

_MAX_MODES = 3072
_MIN_ROWS_PER_MODE = 4


class CommonBasis(EigenSolver):
    """``K ≈ Q Λ Q'``: each axis takes the eigenvectors of its mean factor, and Λ is diag(Q' K Q).

    Args:
        terms: Separable terms on one grid.
        precision: A typical precision, ``(..., 1, 1)``.
    """

    def __init__(self, terms: Sequence[SeparableLinearOperator], precision: Tensor) -> None:
        factors = [term.dense_factors() for term in terms]
        variances = [term.diagonal().mean(-1)[..., None, None] for term in terms]
        means = [
            reduce(torch.add, map(torch.mul, variances, map(_with_unit_trace, axis)))
            for axis in zip(*factors, strict=True)
        ]
        super().__init__(means, precision)
        spectra = [
            kronecker_column([(q * (a @ q)).sum(-2) for a, q in zip(f, self.vectors, strict=True)])
            for f in factors
        ]
        self.eigenvalues = torch.stack(torch.broadcast_tensors(*spectra)).sum(0).clamp_min(0)
        self.inverse = 1 / (self.eigenvalues + 1 / precision)


def _with_unit_trace(factor: Tensor) -> Tensor:
    trace = factor.diagonal(dim1=-2, dim2=-1).sum(-1)[..., None, None]
    return factor / trace.where(trace > 0, 1)


class FullGridPreconditioner:
    """``M = I + w Q Λ Q'``, for one row in each cell and one precision w."""

    def __init__(self, basis: CommonBasis, cells: Cells) -> None:
        self.basis, self.cells = basis, cells
        self.spectrum = 1 + basis.precision * basis.eigenvalues

    def _to_spectrum(self, values: Tensor) -> Tensor:
        return self.basis.to_spectrum(sum_by_cell(values, self.cells.flat, self.cells.grid_size))

    def _to_rows(self, values: Tensor) -> Tensor:
        return self.basis.to_grid(values).index_select(-2, self.cells.flat)

    def solve(self, values: Tensor) -> Tensor:
        """Multiply ``(..., n, p)`` by ``M^-1``."""
        return self._to_rows(self._to_spectrum(values) / self.spectrum)

    def colour(self, by_mode: Tensor, by_row: Tensor) -> Tensor:
        """Turn white columns ``(G, p)`` and ``(n, p)`` into columns of covariance M."""
        return self._to_rows(self.spectrum.sqrt() * by_mode)

    def logdet(self) -> Tensor:
        """``log det M``, of shape ``(...)``."""
        return self.spectrum.log().sum((-2, -1))


class LeadingModesPreconditioner(FullGridPreconditioner):
    """``M = D + V V'``, for any gaps and any noise.

    ``V = W^1/2 Q Λ^1/2`` holds the leading modes, and the diagonal D the variance of the others.
    """

    def __init__(self, basis: CommonBasis, cells: Cells, precision: Tensor) -> None:
        self.basis, self.cells, self.weights = basis, cells, precision.sqrt()
        eigenvalues = basis.eigenvalues
        count = max(min(_MAX_MODES, cells.num_rows // _MIN_ROWS_PER_MODE), 1)
        sizes = eigenvalues.reshape(-1, cells.grid_size).sum(0)
        self.modes = sizes.topk(min(count, cells.grid_size)).indices
        self.root = eigenvalues.index_select(-2, self.modes).sqrt()
        rest = eigenvalues.index_fill(-2, self.modes, 0).mean(-2, keepdim=True)
        self.diagonal = 1 + precision * rest
        on_grid = sum_by_cell(precision / self.diagonal, cells.flat, cells.grid_size)
        gram = self.root * _gram(basis.vectors, self.modes, on_grid) * self.root.mT
        gram.diagonal(dim1=-2, dim2=-1).add_(1)
        self.cholesky = finite_cholesky(gram)

    def _expand(self, values: Tensor) -> Tensor:
        """``V values``."""
        spectrum = sum_by_cell(self.root * values, self.modes, self.cells.grid_size)
        return self.weights * self._to_rows(spectrum)

    def solve(self, values: Tensor) -> Tensor:
        spectrum = self._to_spectrum(self.weights * values / self.diagonal)
        leading = self.root * spectrum.index_select(-2, self.modes)
        half = torch.linalg.solve_triangular(self.cholesky, leading, upper=False)
        solved = torch.linalg.solve_triangular(self.cholesky.mT, half, upper=True)
        return (values - self._expand(solved)) / self.diagonal

    def colour(self, by_mode: Tensor, by_row: Tensor) -> Tensor:
        return self.diagonal.sqrt() * by_row + self._expand(by_mode[self.modes])

    def logdet(self) -> Tensor:
        return cholesky_logdet(self.cholesky) + self.diagonal.log().sum((-2, -1))


def _gram(vectors: Sequence[Tensor], modes: Tensor, weights: Tensor) -> Tensor:
    """Return ``Q' diag(weights) Q`` between any r modes, in r² steps for each point of one axis.

    The modes of a sum do not fill a box: one term may be rough in space and another in time.
    """
    shape = [q.size(-1) for q in vectors]
    axis = shape.index(max(shape))
    places = list(torch.unravel_index(modes, shape))
    along = vectors[axis].index_select(-1, places[axis])
    # Modes that differ only along the longest axis form a group, which shares the other sums.
    others = [k for k in range(len(shape)) if k != axis]
    groups, group = distinct_sites(torch.stack([0 * modes, *(places[k] for k in others)], -1))
    rows = [vectors[k].mT[..., groups[:, j + 1], :] for j, k in enumerate(others)]
    across = kronecker_column([along.new_ones(len(groups), 1), *rows]).squeeze(-1)
    table = weights.squeeze(-1).unflatten(-1, shape).movedim(axis - len(shape), -len(shape))
    table = table.reshape(*weights.shape[:-2], shape[axis], -1)
    blocks = []
    for k in range(len(groups)):
        sums = (table * across[..., k, None, :]) @ across.mT
        blocks.append(along[..., group == k].mT @ (sums[..., group] * along))
    return torch.cat(blocks, -2).index_select(-2, group.argsort(stable=True).argsort())


@torch.no_grad()
def preconditioner(
    terms: Sequence[SeparableLinearOperator], precision: Tensor
) -> FullGridPreconditioner:
    """Return M for the terms that share the first one's grid, and precisions ``(..., n, 1)``."""
    cells = terms[0].left
    alike = [term for term in terms if torch.equal(term.left.index, cells.index)]
    level = precision.amax(-2, keepdim=True)
    basis = CommonBasis(alike, level)
    is_full = cells.num_rows == cells.grid_size == len(cells.flat.unique())
    if is_full and (precision == level).all():
        return FullGridPreconditioner(basis, cells)
    return LeadingModesPreconditioner(basis, cells, precision)
