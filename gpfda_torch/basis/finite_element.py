"""Linear finite elements on a polygon, and the eigenfunctions of its Laplacian."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from gpfda_torch.basis.polygon import TOLERANCE, Polygon
from gpfda_torch.support.extras import require
from gpfda_torch.support.memory import batch_size

# Even triangles of side h have eigenvalues up to about 25 / h². Far higher ones belong to tiny
# triangles on a detailed boundary, and their squares would swamp all others in rounding error.
_HIGHEST = 100.0
_ENTRIES_AT_ONCE = 2**20


@dataclass(frozen=True, eq=False)
class FiniteElements:
    """Functions that are linear on each triangle, in the basis u with -Δu = κu.

    No flux crosses the boundary, so the first mode is constant. The modes have a mean square of one
    and are orthogonal, and so the mean of (Δf)² over the domain is Σ κᵢ² cᵢ².
    """

    nodes: Tensor  # (N, 2), as (p - origin) / size
    triangles: Tensor  # (F, 3), anticlockwise
    modes: Tensor  # (N, P): the values of each u at the nodes
    eigenvalues: Tensor  # (P,): κ
    origin: Tensor  # (2,)
    size: float

    @classmethod
    def on(
        cls, polygon: Polygon, mesh: tuple[NDArray, NDArray], spacing: float, device: torch.device
    ) -> "FiniteElements":
        """From the nodes and triangles of a `mesh` of `polygon`, with edges near `spacing`."""

        def tensor(values: NDArray) -> Tensor:
            return torch.as_tensor(values, device=device)

        mass, stiffness = (tensor(matrix.toarray()) for matrix in assemble(*mesh))
        values, modes = diagonalise(stiffness / polygon.area, mass / polygon.area)
        values[0], modes[:, 0] = 0, 1
        kept = values <= _HIGHEST / spacing**2
        nodes, triangles, origin = map(tensor, (*mesh, polygon.origin))
        return cls(nodes, triangles, modes[:, kept], values[kept], origin, polygon.size)

    def locate(self, sites: Tensor) -> tuple[Tensor, Tensor]:
        """The nodes around each of `sites`, (n, 2), and their weights, NaN outside: both (n, 3)."""
        corners = self.nodes[self.triangles]
        start = corners.roll(-1, 1)
        edge = corners.roll(-2, 1) - start  # the one opposite each corner
        inward = torch.stack([-edge[..., 1], edge[..., 0]], -1) / edge.norm(dim=-1, keepdim=True)
        offset = (inward * start).sum(-1)
        points = (sites - self.origin) / self.size

        def deepest(chunk: Tensor) -> Tensor:
            return (torch.einsum("nd,fcd->ncf", chunk, inward) - offset.mT).amin(1).argmax(1)

        chunks = points.split(max(1, batch_size(_ENTRIES_AT_ONCE, sites.device) // offset.numel()))
        found = torch.cat([deepest(chunk) for chunk in chunks])
        depth = (points[:, None] * inward[found]).sum(-1) - offset[found]
        areas = depth.clamp_min(0) * edge[found].norm(dim=-1)
        weights = areas / areas.sum(1, keepdim=True)
        outside = depth.amin(1, keepdim=True) < -TOLERANCE
        return self.triangles[found], weights.masked_fill(outside, torch.nan)

    def __call__(self, sites: Tensor, values: Tensor) -> Tensor:
        """Interpolate `values` at the nodes, (N, k), to `sites`: (n, k), and NaN outside."""
        around, weights = self.locate(sites)
        return torch.einsum("nc,nck->nk", weights, values[around])


def assemble(nodes: NDArray, triangles: NDArray) -> tuple[Any, Any]:
    """The sparse mass and stiffness matrices, ∫ ψᵢ ψⱼ and ∫ ∇ψᵢ · ∇ψⱼ."""
    skfem = require("skfem", "fem", "STPDE")
    forms = require("skfem.models.poisson", "fem", "STPDE")
    mesh = skfem.MeshTri(np.ascontiguousarray(nodes.T), np.ascontiguousarray(triangles.T))
    basis = skfem.Basis(mesh, skfem.ElementTriP1())
    return forms.mass.assemble(basis), forms.laplace.assemble(basis)


def diagonalise(penalty: Tensor, gram: Tensor) -> tuple[Tensor, Tensor]:
    """The rising values and the vectors V for which V' gram V = I and V' penalty V is diagonal."""
    factor = torch.linalg.cholesky(gram)
    half = torch.linalg.solve_triangular(factor, penalty, upper=False)
    values, vectors = torch.linalg.eigh(torch.linalg.solve_triangular(factor, half.mT, upper=False))
    return values.clamp_min(0), torch.linalg.solve_triangular(factor.mT, vectors, upper=True)
