"""Exact algebra for ``C = Z (U U' + D) Z' + noise``, at a cost linear in the rows and the sites.

Z is a :class:`Design`, and score k is ``U_k w_k + e_k``: m_k standard normal weights that all sites
share, and a part of variance ``D_k`` that is independent by site. A site's rows enter through
``G = Z' noise^-1 Z``, which is K x K. Integrating e out turns that into

    H = T G,    T = (I + G D)^-1,

and leaves the weights with the posterior precision ``P = I + U' H U``. Neither G nor D is
inverted, so both may be singular. A plain Nyström model is the case K = 1 with Z = I.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from linear_operator.operators import LinearOperator, MatmulLinearOperator
from torch import Tensor

from gpfda_torch.operators.base.design import Design
from gpfda_torch.operators.linalg.cholesky import cholesky_logdet, finite_cholesky
from gpfda_torch.operators.nystrom.operator import NystromLinearOperator
from gpfda_torch.operators.nystrom.root_chunks import (
    is_compiled,
    map_chunks,
    side_by_side,
    stack_chunks,
    weighted_gram,
)
from gpfda_torch.operators.nystrom.streamed_gram import streamed_moments


class WeightSpace:
    """The factorisation of C.

    Args:
        design: Z, on N sites.
        covariances: The K score covariances, each ``(..., N, N)`` with a diagonal D.
        precision: The inverse of each row's noise, ``(..., n, 1)``. Zero leaves the row out.
    """

    def __init__(
        self, design: Design, covariances: Sequence[NystromLinearOperator], precision: Tensor
    ) -> None:
        self.roots = [part.left for part in covariances]
        self.ranks = [part.rank for part in covariances]
        self.deviations = side_by_side([part.scale for part in covariances]).sqrt()
        self.design = design.with_features(design.features * self.deviations)
        self.precision = precision
        self.lost = side_by_side([part.lost for part in covariances])

        weighted = precision * self.design.features
        rows = [self.design.collect(k, weighted) for k in range(len(self.roots))]
        gram = torch.stack(rows, dim=-2)
        identity = torch.eye(len(rows), dtype=gram.dtype, device=gram.device)
        if all(part.labels is None for part in covariances):
            self.shrinkage, self.site_logdet = identity.expand_as(gram), gram.new_zeros(())
            self.evidence = gram
        else:
            self.shrinkage, logdets = _inverse_and_logdet(identity + gram * self.lost.unsqueeze(-2))
            self.evidence, self.site_logdet = self.shrinkage @ gram, logdets.sum(-1)
        self._cholesky: Tensor | None = None

    @property
    def cholesky(self) -> Tensor:
        """The lower factor of P, ``(..., M, M)``, where M is the sum of the ranks."""
        if self._cholesky is None:
            self._project(self.evidence[..., :0])
        assert self._cholesky is not None
        return self._cholesky

    def logdet(self) -> Tensor:
        """Return ``log det C - log det noise``, ``(...)``."""
        return self.site_logdet + cholesky_logdet(self.cholesky)

    def inv_quad(self, rhs: Tensor) -> Tensor:
        """Return the diagonal of ``rhs' C^-1 rhs``, ``(..., p)``."""
        sums = self._site_sums(rhs)
        shrunk = self.shrinkage @ sums
        local = (self.lost.unsqueeze(-1) * sums * shrunk).sum((-3, -2))
        shared = self._project(shrunk).square().sum(-2)
        return (self.precision * rhs.square()).sum(-2) - local - shared

    def weights(self, rhs: Tensor) -> tuple[Tensor, Tensor]:
        """Return the posterior mean of w, ``(..., M, p)``, and ``T Z' noise^-1 rhs`` by site."""
        shrunk = self.shrinkage @ self._site_sums(rhs)
        half = self._project(shrunk)
        return torch.linalg.solve_triangular(self.cholesky.mT, half, upper=True), shrunk

    def solve(self, rhs: Tensor) -> Tensor:
        """Return ``C^-1 rhs``, ``(..., n, p)``."""
        return self.precision * self.misfit(rhs)

    def misfit(self, rhs: Tensor) -> Tensor:
        """Return ``rhs`` less the posterior mean at its own rows."""
        weights, shrunk = self.weights(rhs)
        shared = self._shared_scores(self.roots, weights)
        scores = shared + self.lost.unsqueeze(-1) * (shrunk - self.evidence @ shared)
        return rhs - self.design.spread(scores.unbind(-2))

    def mean(
        self,
        design: Design,
        cross: Sequence[NystromLinearOperator],
        seen: Tensor,
        weights: tuple[Tensor, Tensor],
    ) -> Tensor:
        """Return the posterior mean at new rows, ``(..., n*, p)``.

        Args:
            design: Z at the new rows, on S sites.
            cross: The K covariances of those sites with the training sites.
            seen: The training site that shares its e with each of them, or -1, ``(S,)``.
            weights: The result of :meth:`weights`.
        """
        shared = self._shared_scores([part.left for part in cross], weights[0])
        lost, evidence = self._at_seen(seen)
        own = weights[1].index_select(-3, seen.clamp_min(0)) - evidence @ shared
        scores = (shared + lost.unsqueeze(-1) * own) * self.deviations.unsqueeze(-1)
        return design.spread(scores.unbind(-2))

    def explained(
        self, design: Design, cross: Sequence[NystromLinearOperator], seen: Tensor
    ) -> Tensor:
        """Return the variance explained at new rows, ``(..., n*, 1)``, as for :meth:`mean`."""
        features = design.features * self.deviations
        by_score = self.explained_scores(cross, seen).unbind(-2)
        terms = ((design.at_rows(row) * features).sum(-1) for row in by_score)
        return (torch.stack(list(terms), dim=-1) * features).sum(-1, keepdim=True)

    def explained_scores(self, cross: Sequence[NystromLinearOperator], seen: Tensor) -> Tensor:
        """Return the explained covariance of the unscaled scores, ``(..., S, K, K)``."""
        cholesky = self.cholesky
        identity = torch.eye(cholesky.size(-1), dtype=cholesky.dtype, device=cholesky.device)
        bands = torch.linalg.solve_triangular(cholesky, identity, upper=False).split(self.ranks, -1)

        def moments(chunks: list[Tensor]) -> Tensor:
            halves = torch.stack([u @ b.mT for u, b in zip(chunks, bands, strict=True)], dim=-2)
            left = (halves @ halves.mT).flatten(-2)
            return side_by_side([*(u.square().sum(-1, keepdim=True) for u in chunks), left])

        # A chunk has K rows of temporaries for each site.
        batch = (len(bands), *cholesky.shape[:-2])
        chunks = map_chunks(moments, [part.left for part in cross], batch_shape=batch)
        table, size = stack_chunks(chunks, len(seen)), len(bands)
        prior, left = table[..., :size], table[..., size:].unflatten(-1, (size, size))
        lost, evidence = self._at_seen(seen)
        gain = lost.unsqueeze(-1) * evidence
        kept = identity[:size, :size] - gain
        return prior.diag_embed() - kept @ left @ kept.mT + gain * lost.unsqueeze(-2)

    def _at_seen(self, seen: Tensor) -> tuple[Tensor, Tensor]:
        """Return D, which is zero for a new site, and H."""
        sites = seen.clamp_min(0)
        lost = self.lost.index_select(-2, sites) * (seen >= 0).unsqueeze(-1)
        return lost, self.evidence.index_select(-3, sites)

    def _site_sums(self, rhs: Tensor) -> Tensor:
        """``Z' noise^-1 rhs``: ``(..., n, p)`` to ``(..., N, K, p)``."""
        weighted = self.precision * rhs
        return torch.stack([self.design.collect(k, weighted) for k in range(len(self.roots))], -2)

    def _shared_scores(self, roots: Sequence[LinearOperator], weights: Tensor) -> Tensor:
        """``U w``: ``(..., M, p)`` to ``(..., S, K, p)``."""
        parts = weights.split(self.ranks, -2)
        if any(map(is_compiled, roots)):
            products = [root._matmul(part) for root, part in zip(roots, parts, strict=True)]
            return torch.stack(torch.broadcast_tensors(*products), dim=-2)

        def scores(chunks: list[Tensor]) -> Tensor:
            return side_by_side([u @ part for u, part in zip(chunks, parts, strict=True)])

        table = stack_chunks(map_chunks(scores, roots), roots[0].size(-2))
        return table.unflatten(-1, (len(parts), weights.size(-1)))

    def _project(self, values: Tensor) -> Tensor:
        """``cholesky^-1 U' values``. The first call also builds P."""
        projected, gram = self._moments(values, needs_gram=self._cholesky is None)
        if self._cholesky is None:
            identity = torch.eye(gram.size(-1), dtype=gram.dtype, device=gram.device)
            self._cholesky = finite_cholesky(identity + gram)
        return torch.linalg.solve_triangular(self._cholesky, projected, upper=False)

    def _moments(self, values: Tensor, needs_gram: bool) -> tuple[Tensor, Tensor]:
        """Return ``U' values`` and, if it is needed, ``U' H U``."""
        if not (values.size(-1) and any(map(is_compiled, self.roots))):
            return self._chunk_moments(values, needs_gram)
        pairs = zip(self.roots, values.unbind(-2), strict=True)
        projected = side_by_side([root._t_matmul(columns).mT for root, columns in pairs]).mT
        if not needs_gram:
            return projected, projected.new_zeros(())
        # KeOps would compute the entries again for every few of the Gram matrix's M columns.
        return projected, self._chunk_moments(values[..., :0], needs_gram)[1]

    def _chunk_moments(self, values: Tensor, needs_gram: bool) -> tuple[Tensor, Tensor]:
        """Return both from one pass over the rows of U."""
        size, first = len(self.roots), self.roots[0]
        if needs_gram and size == 1 and isinstance(first, MatmulLinearOperator):
            return streamed_moments(first, self.evidence[..., 0], values[..., 0, :])

        def reduce(chunks: list[Tensor], evidence: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
            columns = values.unflatten(-1, (size, values.size(-1) // size)).unbind(-2)
            projected = side_by_side([c.mT @ u for u, c in zip(chunks, columns, strict=True)]).mT
            if not needs_gram:
                return projected, projected.new_zeros(())
            return projected, weighted_gram(chunks, evidence.unflatten(-1, (size, size)))

        columns = self.evidence.flatten(-2), values.flatten(-2)
        chunks = map_chunks(reduce, self.roots, *columns)
        projected, gram = next(chunks)
        for more_projected, more_gram in chunks:
            projected, gram = projected + more_projected, gram + more_gram
        return projected, gram


def _inverse_and_logdet(matrices: Tensor) -> tuple[Tensor, Tensor]:
    if matrices.size(-1) == 1:  # LAPACK would be called once for each number.
        return 1 / matrices, matrices[..., 0, 0].log()
    return torch.linalg.inv(matrices), torch.linalg.slogdet(matrices).logabsdet
