"""Exact algebra for ``C = Z A Z' + I``, at a cost set by the scores and not the observations.

Z is a :class:`Design` whose rows are divided by the noise's standard deviation, and A is block
diagonal, with one covariance ``A_k`` between the sites for each component. With ``Z = Q R``,

    C^-1 = (I - Q Q') + Q M^-1 Q',    det C = det M,    M = R A R' + I.

R is itself a design, of at most ``min(n, N K)`` pseudo-observations. Neither A nor ``Z' Z`` is
inverted, so both may be singular.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from gpfda_torch.operators.base.design import Design, dense_covariance, upper_covariance
from gpfda_torch.operators.cpace.site_basis import SiteBasis
from gpfda_torch.operators.linalg.cholesky import (
    cholesky_in_place,
    cholesky_inverse,
    cholesky_logdet,
    finite_cholesky,
)
from gpfda_torch.operators.linalg.chunking import row_slices
from gpfda_torch.operators.linalg.first_order import (
    first_order,
    needs_graph,
    refuse_second_derivatives,
)
from gpfda_torch.support.memory import require_room


class ScoreSpaceFactor:
    """The factorisation of ``C = Z A Z' + I``.

    Attributes:
        basis: Q.
        reduced: R. Holding Q constant leaves the first derivatives of ``Z' C^-1 Z = R' M^-1 R``
            exact, so it may be differentiated through this and ``cholesky``.
        cholesky: The lower Cholesky factor of M, ``(..., r, r)``.
    """

    def __init__(self, design: Design, covariances: Sequence[Tensor]) -> None:
        self.basis = SiteBasis(design)
        features = first_order(self.basis.project(design.features))
        self.reduced = Design(features, self.basis.index, design.num_sites)
        remedy = "Use a NystromKernel for each score."
        require_room("CPACEKernel", self.reduced.num_rows, 2, features.device, remedy)
        self.cholesky = _factorise(self.reduced, covariances)

    def logdet(self) -> Tensor:
        """``log det C``, of shape ``(...)``."""
        return cholesky_logdet(self.cholesky)

    def solve(self, rhs: Tensor) -> tuple[Tensor, list[Tensor], Tensor]:
        """Return ``C^-1 rhs``, ``Z_k' C^-1 rhs`` for each k, and the diagonal of ``rhs' C^-1 rhs``.

        The last two are not computed from the first, which would cancel badly under small noise.
        """
        inside = self.basis.project(rhs)
        outside = rhs - self.basis.lift(inside)
        half = torch.linalg.solve_triangular(self.cholesky, inside, upper=False)
        reduced = torch.linalg.solve_triangular(self.cholesky.mT, half, upper=True)
        weights = [self.reduced.collect(k, reduced) for k in range(self.reduced.num_components)]
        inv_quad = outside.square().sum(-2) + half.square().sum(-2)
        return outside + self.basis.lift(reduced), weights, inv_quad


def _factorise(reduced: Design, covariances: Sequence[Tensor]) -> Tensor:
    """Return the lower factor of M, from half of M and in its memory where that can be done."""
    if not needs_graph(reduced.features, *covariances):
        cholesky = cholesky_in_place(_add_identity(upper_covariance(reduced, covariances)))
        if cholesky is not None:
            return cholesky
    # M is symmetric, and its transpose is already in LAPACK's column-major order.
    return finite_cholesky(_add_identity(dense_covariance(reduced, covariances, reduced)).mT)


def _add_identity(matrix: Tensor) -> Tensor:
    matrix.diagonal(dim1=-2, dim2=-1).add_(1)
    return matrix


def solve(design: Design, covariances: Sequence[Tensor], rhs: Tensor) -> Tensor:
    """Return ``C^-1 rhs``, ``(..., n, p)``, differentiable in every argument."""
    with torch.no_grad():
        factor = ScoreSpaceFactor(design, covariances)
        solution, _, _ = factor.solve(rhs)
    if not needs_graph(rhs, design.features, *covariances):
        return solution

    # dx = C^-1 (d rhs - dC x): solve for a residual whose value is zero, but not its derivative.
    scores = [
        (covariance + covariance.mT) @ design.collect(k, solution) / 2
        for k, covariance in enumerate(covariances)
    ]
    residual = first_order(rhs - design.spread(scores))
    return solution + factor.solve(residual - residual.detach())[0]


def inv_quad_logdet(
    design: Design, covariances: Sequence[Tensor], rhs: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the diagonal of ``rhs' C^-1 rhs``, ``(..., p)``, and ``log det C``, ``(...)``."""
    return _InvQuadLogdet.apply(design, design.features, rhs, *covariances)


class _InvQuadLogdet(torch.autograd.Function):
    """With ``x = C^-1 rhs`` and ``w = Z' x``, the gradients are

    ===========  ===================  ==============
    of           the log-determinant  the quadratic
    ===========  ===================  ==============
    A            R' M^-1 R            -w w'
    Z            2 Q M^-1 R A         -2 x w' A
    rhs          0                    2 x
    ===========  ===================  ==============

    They take one inverse of M, much less work than autograd through the Cholesky factor.
    """

    @staticmethod
    def forward(
        ctx: Any, design: Design, features: Tensor, rhs: Tensor, *covariances: Tensor
    ) -> tuple[Tensor, Tensor]:
        factor = ScoreSpaceFactor(design, covariances)
        solution, ctx.weights, inv_quad = factor.solve(rhs)
        ctx.index, ctx.basis, ctx.reduced = design.index, factor.basis, factor.reduced
        ctx.save_for_backward(factor.cholesky, solution, *covariances)
        return inv_quad, factor.logdet()

    @staticmethod
    def backward(ctx: Any, grad_quad: Tensor, grad_logdet: Tensor) -> tuple[Tensor | None, ...]:
        refuse_second_derivatives()
        cholesky, solution, *covariances = ctx.saved_tensors
        grad_quad, grad_logdet = grad_quad[..., None, :], grad_logdet[..., None, None]
        inverse = cholesky_inverse(cholesky)

        def summed(term: Tensor) -> Tensor:
            # Right-hand sides may have batch dimensions that share one determinant.
            return term.sum_to_size(*cholesky.shape[:-2], *term.shape[-2:])

        grad_covariances, from_logdet, from_quad = [], [], []
        for k, (covariance, weights) in enumerate(zip(covariances, ctx.weights, strict=True)):
            of_covariance, of_features = _logdet_gradients(inverse, ctx.reduced, k, covariance)
            outer = summed((grad_quad * weights) @ weights.mT)
            grad_covariances.append(of_covariance.mul_(grad_logdet).sub_(outer))
            from_logdet.append(of_features)
            scores = (covariance @ weights).index_select(-2, ctx.index)
            from_quad.append((grad_quad * solution * scores).sum(-1))

        grad_features = grad_logdet * ctx.basis.lift(torch.stack(from_logdet, dim=-1))
        grad_features = grad_features - summed(torch.stack(from_quad, dim=-1))
        return None, 2 * grad_features, 2 * grad_quad * solution, *grad_covariances


def _logdet_gradients(
    inverse: Tensor, reduced: Design, k: int, covariance: Tensor
) -> tuple[Tensor, Tensor]:
    """Return ``R_k' M^-1 R_k``, and ``M^-1 R_k A_k`` at each row's own site, ``(..., r)``."""
    features, index = reduced.features[..., k].contiguous(), reduced.index
    of_covariance = inverse.new_zeros(*inverse.shape[:-2], *covariance.shape[-2:])
    of_features = []
    for rows in row_slices(inverse.shape, in_cache=inverse.is_cpu, device=inverse.device):
        terms = inverse[..., rows, :] * features[..., None, :]
        half = terms.new_zeros(*terms.shape[:-1], reduced.num_sites)  # These rows of M^-1 R_k.
        half.scatter_add_(-1, index.expand_as(terms), terms)
        of_features.append(torch.linalg.vecdot(half, covariance.index_select(-2, index[rows])))
        of_covariance.index_add_(-2, index[rows], half.mul_(features[..., rows, None]))
    return of_covariance, torch.cat(of_features, dim=-1)
