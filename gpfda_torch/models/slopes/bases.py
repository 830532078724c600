"""Orthonormal functions in which to expand a slope: principal components, and those of PLS."""

import torch
from torch import Tensor

from ...inference.eigenpairs import NEGLIGIBLE


def principal_axes(root: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvalues of `root`' `root` that are not zero, (K,), and their unit vectors, (K, P)."""
    if len(root) < root.size(-1):  # LAPACK is quicker on a tall matrix
        axes, sizes, _ = torch.linalg.svd(root.mT, full_matrices=False)
        axes = axes.mT
    else:
        _, sizes, axes = torch.linalg.svd(root, full_matrices=False)
    real = sizes.square() > NEGLIGIBLE * sizes[0].square()
    return sizes[real].square(), axes[real]


def krylov_basis(eigenvalues: Tensor, cross: Tensor, count: int) -> Tensor:
    """Orthonormal rows, (J, K), whose first j span c, Λc, ..., Λ^(j-1) c, for c = `cross`, (K,).

    The powers themselves soon all point along the first axis, so Λ is applied to the newest
    orthonormal row instead, which gives the same spans. J is below `count` if they stop growing.
    """
    basis, vector = cross.new_empty(0, len(cross)), cross
    for _ in range(count):
        size = vector.norm()
        for _ in range(2):  # the second pass removes what rounding left in the first
            vector = vector - (basis @ vector) @ basis
        if not vector.norm() > NEGLIGIBLE * size:
            break
        basis = torch.cat([basis, (vector / vector.norm())[None]])
        vector = eigenvalues * basis[-1]
    return basis
