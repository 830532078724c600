"""The normal equations of a surface that changes in time, solved without being formed.

The surface is S C T', and C minimises Σ w (y - S C T')² + Σ (λ_S aᵢ + λ_T bⱼ) Cᵢⱼ². As T'T = mI,
weights that depend on the site alone make the matrix (m S'WS + λ_S a) ⊗ I + I ⊗ λ_T b, which one
eigendecomposition in space makes diagonal for every λ_T. Gaps take a matrix Z'Z away from it,
and Woodbury's identity accounts for that exactly.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from gpfda_torch.support.memory import batch_size, require_room

_ENTRIES_AT_ONCE = 2**22


class DiagonalBases(NamedTuple):
    """Bases in which both penalties are diagonal."""

    space: Tensor  # (n, P): S
    time: Tensor  # (m, M): T
    space_roughness: Tensor  # (P,): a
    time_roughness: Tensor  # (M,): b


class Rotation(NamedTuple):
    """The eigendecomposition of m S'WS + λ_S a."""

    values: Tensor  # (P,)
    vectors: Tensor  # (P, P): Q
    space: Tensor  # (n, P): S Q
    weights: Tensor  # (n,): the diagonal of W

    @classmethod
    def of(cls, design: DiagonalBases, weights: Tensor, space_penalty: float) -> "Rotation":
        gram = len(design.time) * (design.space.mT * weights) @ design.space
        values, vectors = torch.linalg.eigh(gram + (space_penalty * design.space_roughness).diag())
        floor = values[-1] * torch.finfo(values.dtype).eps
        return cls(values.clamp_min(floor), vectors, design.space @ vectors, weights)

    def diagonal(self, design: DiagonalBases, time_penalty: float) -> Tensor:
        """The eigenvalues D of the whole matrix, (P, M)."""
        return self.values[:, None] + time_penalty * design.time_roughness


@dataclass(frozen=True, eq=False)
class System:
    """The inverse of A = D - Z'Z, where each of Z's k rows is a site's basis ⊗ a curve in time."""

    diagonal: Tensor  # (P, M): D
    sites: Tensor  # (g, P): the rotated basis at the sites with gaps
    owner: Tensor  # (k,): which of those each row belongs to
    curves: Tensor  # (k, M)
    factor: Tensor  # (k, k): the Cholesky factor of I - Z D⁻¹ Z'

    @classmethod
    def of(
        cls, design: DiagonalBases, rotation: Rotation, time_penalty: float, weights: Tensor
    ) -> "System":
        """For `weights`, (n, m), none of which is above its site's weight in `rotation`."""
        diagonal, size = rotation.diagonal(design, time_penalty), design.time.size(1)
        lacking = rotation.weights[:, None] - weights
        ranks = (lacking > 0).sum(1).clamp_max(size)
        lacking, sites, ranks = (part[ranks > 0] for part in (lacking, rotation.space, ranks))
        remedy = "Lower n_basis, or leave out the sites with the most gaps."
        require_room("Allowing for the gaps", int(ranks.sum()), 3, weights.device, remedy)

        # With a site's gaps first, the rows of R beyond its rank are zero.
        lacking, order = lacking.sort(descending=True, stable=True)
        roots = torch.linalg.qr(lacking.sqrt()[..., None] * design.time[order], mode="r").R
        owner, row = (torch.arange(size, device=ranks.device) < ranks[:, None]).nonzero().unbind(1)
        curves = roots[owner, row]
        core = torch.eye(len(owner), dtype=weights.dtype, device=weights.device)
        system = cls(diagonal, sites, owner, curves, core)
        parts = ranks.tolist()
        for rows, own, site in zip(core.split(parts), curves.split(parts), sites, strict=True):
            rows -= own @ system._cross(site[None])[0]
        return cls(diagonal, sites, owner, curves, torch.linalg.cholesky(core))

    def solve(self, moments: Tensor) -> Tensor:
        """A⁻¹ times each of `moments`, (L, P, M), in the rotated basis."""
        plain = moments / self.diagonal
        if not len(self.owner):
            return plain
        at_gaps = ((self.sites @ plain)[:, self.owner] * self.curves).sum(-1)
        spread = torch.cholesky_solve(at_gaps.mT, self.factor).mT[..., None] * self.curves
        by_site = plain.new_zeros(len(plain), len(self.sites), plain.size(-1))
        return plain + self.sites.mT @ by_site.index_add(1, self.owner, spread) / self.diagonal

    def variance(self, space: Tensor, time: Tensor) -> Tensor:
        """x'A⁻¹x for x = s ⊗ t, over the rows of `space`, (q, P), and `time`, (r, M): (q, r)."""
        plain = space.square() @ self.diagonal.reciprocal() @ time.square().mT
        if not len(self.owner) or not plain.numel():
            return plain
        return plain + torch.cat(list(self._variance_from_gaps(space, time)))

    def _variance_from_gaps(self, space: Tensor, time: Tensor) -> Iterator[Tensor]:
        # The triangular solves are the cost, and need no more than M columns for each site.
        mixing, spanning = torch.linalg.qr(time)
        each = time.size(1) * max(len(self.owner), space.size(1), len(time))
        for chunk in space.split(max(1, batch_size(_ENTRIES_AT_ONCE, space.device) // each)):
            cross = spanning @ self._cross(chunk)
            white = torch.linalg.solve_triangular(self.factor, cross.flatten(0, 1).mT, upper=False)
            white = white.mT.reshape(cross.shape)
            yield ((mixing @ (white @ white.mT)) * mixing).sum(-1)

    def _cross(self, space: Tensor) -> Tensor:
        """(s ⊗ I)' D⁻¹ Z' for each row s of `space`: (q, M, k)."""
        between = (space[:, None] / self.diagonal.mT) @ self.sites.mT
        return between[..., self.owner] * self.curves.mT
