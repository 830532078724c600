"""Cell solvers for a separable covariance with a Nyström factor, which they never make dense.

That factor's axis holds the *sites*, and the other axes are taken together as one. Its inducing
points are the *knots*.
"""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from linear_operator.operators import LinearOperator
from torch import Tensor

from gpfda_torch.operators.base.design import Design
from gpfda_torch.operators.linalg.kronecker import kronecker_column, kronecker_matmul
from gpfda_torch.operators.nystrom.operator import NystromLinearOperator, whitener
from gpfda_torch.operators.nystrom.weight_space import WeightSpace
from gpfda_torch.operators.separable.solvers import EigenSolver


def knot_axis(signal: LinearOperator) -> int | None:
    """Return the longest axis with a Nyström factor of fewer knots than points, if there is one."""
    lengths = {
        k: part.size(-1)
        for k, part in enumerate(signal.covariances)
        if isinstance(part, NystromLinearOperator)
        and part.rank < part.size(-1)
        and part.is_diagonal_plus_low_rank
    }
    return max(lengths, key=lengths.__getitem__, default=None)


def num_weights(signal: LinearOperator, axis: int) -> int:
    """Return the size of the matrix that a :class:`KnotSolver` factorises."""
    parts = enumerate(signal.covariances)
    return math.prod(p.rank if k == axis or _is_low_rank(p) else p.size(-1) for k, p in parts)


class KnotSolver:
    """Any cells and any noise. Roots of the other factors play the part of eigenfunctions.

    Args:
        signal: K between the cells, ``(..., c, c)``.
        precision: The diagonal of W, ``(..., c, 1)``.
        axis: The axis of the sites.
    """

    def __init__(self, signal: LinearOperator, precision: Tensor, axis: int) -> None:
        self.signal, self.precision, self.axis = signal, precision, axis
        self.system = self._factorise(signal)
        _ = self.system.cholesky  # Now, while no graph is being recorded.

    def _factorise(self, signal: LinearOperator) -> WeightSpace:
        design = self._design(signal, signal)
        covariances = [signal.covariances[self.axis]] * design.num_components
        return WeightSpace(design, covariances, self.precision)

    def _design(self, cross: LinearOperator, signal: LinearOperator) -> Design:
        """Return features of the rows of ``cross`` that give its products with the cells."""
        roots, index = [], cross.left.index
        for k, (part, own) in enumerate(zip(cross.covariances, signal.covariances, strict=True)):
            if k == self.axis:
                root = signal.scale.sqrt().expand(*signal.scale.shape[:-2], len(index), 1)
            elif _is_low_rank(own):
                root = (part.left.to_dense() * part.scale.sqrt()).index_select(-2, index[:, k])
            else:
                root = (part.to_dense() @ whitener(own.to_dense())).index_select(-2, index[:, k])
            roots.append(root)
        features = kronecker_column(roots).squeeze(-1)
        return Design(features, index[:, self.axis], cross.left.shape[self.axis])

    @torch.no_grad()
    def solve(self, rhs: Tensor) -> tuple[Tensor, Tensor]:
        solution = self.system.solve(rhs)
        return solution, (rhs * solution).sum(-2)

    def logdet(self) -> Tensor:
        return self.system.logdet()

    def traces(self, signal: LinearOperator) -> tuple[Tensor, Tensor]:
        with torch.no_grad():
            variance = signal.diagonal().unsqueeze(-1) - self.explained(signal)
        # Only the gradient of the trace is used, and that is the log-determinant's.
        return self._factorise(signal).logdet(), self.precision * (1 - self.precision * variance)

    def explained(self, cross: LinearOperator) -> Tensor:
        design, sites = self._design(cross, self.signal), cross.covariances[self.axis]
        covariances = [sites] * design.num_components
        return self.system.explained(design, covariances, sites.matching_columns())


class KnotGridSolver(KnotSolver):
    """A full grid with one precision, ``(..., 1, 1)``.

    In the eigenvectors of the other factors it is a batch of independent problems on the sites.
    """

    def __init__(self, signal: LinearOperator, precision: Tensor, axis: int) -> None:
        self.others = EigenSolver(_other_factors(signal, axis), precision)
        self.shape = signal.left.shape
        super().__init__(signal, precision, axis)

    def _factorise(self, signal: LinearOperator) -> WeightSpace:
        # These Rayleigh quotients are the eigenvalues, with gradients that are right for sums.
        pairs = zip(_other_factors(signal, self.axis), self.others.vectors, strict=True)
        values = kronecker_column([(q * (factor @ q)).sum(-2) for factor, q in pairs])
        values = values - values.detach().clamp_max(0)
        # Scaling the signal by an eigenvalue is scaling the precision by it, which allows zero.
        precision = (self.precision * signal.scale * values).unsqueeze(-1)
        sites = torch.arange(self.shape[self.axis], device=values.device)
        design = Design(values.new_ones(len(sites), 1), sites, len(sites))
        return WeightSpace(design, [self._sites(signal)], precision)

    def _sites(self, signal: LinearOperator) -> NystromLinearOperator:
        """Return the Nyström factor, with room in its batch for the eigenvectors."""
        part = signal.covariances[self.axis]
        return part.unsqueeze(-3) if part.batch_shape else part

    @torch.no_grad()
    def solve(self, rhs: Tensor) -> tuple[Tensor, Tensor]:
        by_site = rhs.unflatten(-2, self.shape).movedim(self.axis - len(self.shape) - 1, -2)
        rest = by_site.shape[-len(self.shape) - 1 : -2]
        columns = by_site.reshape(*rhs.shape[:-2], math.prod(rest), by_site.shape[-2:].numel())
        rotated = self.others.to_spectrum(columns).unflatten(-1, by_site.shape[-2:])
        misfit = self.system.misfit(rotated).flatten(-2)
        solved = (self.precision * self.others.to_grid(misfit)).unflatten(-1, by_site.shape[-2:])
        solved = solved.reshape(*solved.shape[:-3], *rest, *solved.shape[-2:])
        solved = solved.movedim(-2, self.axis - len(self.shape) - 1)
        solution = solved.flatten(-len(self.shape) - 1, -2)
        return solution, (rhs * solution).sum(-2)

    def logdet(self) -> Tensor:
        return self.system.logdet().sum(-1)

    def traces(self, signal: LinearOperator) -> tuple[Tensor, Tensor]:
        logdets, diagonal = super().traces(signal)
        return logdets.sum(-1), diagonal

    def explained(self, cross: LinearOperator) -> Tensor:
        sites = self._sites(cross)
        falls = self.system.explained_scores([sites], sites.matching_columns())[..., 0, 0]
        falls = falls * sites.scale[..., 0]
        values = self.others.eigenvalues
        # An eigenvector of no variance has no covariance with the test points either.
        is_kept = values > torch.finfo(values.dtype).eps * values.amax(-2, keepdim=True)
        falls = cross.scale * falls * (1 / values).where(is_kept, 0)

        pairs = zip(_other_factors(cross, self.axis), self.others.vectors, strict=True)
        squares = [(factor @ q).square() for factor, q in pairs]
        rows = cross.left
        others = [k for k in range(len(self.shape)) if k != self.axis]
        if rows.is_gridded:
            shape = tuple(rows.shape[k] for k in others)
            flat = replace(rows, index=rows.index[:, others], shape=shape).flat
            return kronecker_matmul(squares, falls)[..., flat, rows.index[:, self.axis], None]
        taken = [s.index_select(-2, rows.index[:, k]) for s, k in zip(squares, others, strict=True)]
        at_sites = falls.mT.index_select(-2, rows.index[:, self.axis])
        return (kronecker_column(taken).squeeze(-1) * at_sites).sum(-1, keepdim=True)


def _is_low_rank(factor: LinearOperator) -> bool:
    return isinstance(factor, NystromLinearOperator) and factor.labels is None


def _other_factors(signal: LinearOperator, axis: int) -> list[Tensor]:
    return [part.to_dense() for k, part in enumerate(signal.covariances) if k != axis]
