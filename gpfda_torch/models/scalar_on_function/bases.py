"""Orthonormal functions in which to expand a slope: principal components, and those of PLS."""

import torch
from torch import Tensor

from gpfda_torch.inference.likelihood.eigenpairs import NEGLIGIBLE
from gpfda_torch.models.common.decomposition import Decomposition, assemble, leading_signs
from gpfda_torch.models.mgpr.curves import stacked
from gpfda_torch.models.scalar_on_function.covariates import CovariateGrids


def principal_components(root: Tensor, weights: Tensor, layout: CovariateGrids) -> Decomposition:
    """Multivariate FPCA: that of the covariates end to end, whose covariance is `root`' `root`."""
    values, axes = _principal_axes(root * weights.sqrt())
    if not len(values):
        raise ValueError("The curves in x are all the same, so they cannot explain y.")
    points, total = stacked([grid[:, None] for grid in layout.grids]), values.sum().item()
    return assemble(points, weights, values, axes / weights.sqrt(), total, None, like=root)


def precisions(root: Tensor, quadrature: Tensor, layout: CovariateGrids) -> Tensor:
    """At each point, (P,), the inverse of its covariate's integrated variance, if it has any."""
    parts = layout.split(root.square().sum(0) * quadrature)
    variances = torch.cat([own.sum().expand_as(own) for own in parts])
    return 1 / variances.where(variances > 0, 1.0)


def _principal_axes(root: Tensor) -> tuple[Tensor, Tensor]:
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


def simpls_basis(eigenvalues: Tensor, cross: Tensor, count: int) -> Tensor:
    """As `krylov_basis`, for the covariances with several responses, (C, K), by de Jong's SIMPLS.

    Each direction has the most covariance with them, among those whose scores are uncorrelated
    with the earlier ones. For one response, the spans would be those of `krylov_basis`.
    """
    directions, size = cross[:0], cross.norm()
    while len(directions) < count:
        used = torch.linalg.qr((directions * eigenvalues).mT).Q
        _, sizes, axes = torch.linalg.svd(cross - cross @ used @ used.mT, full_matrices=False)
        if not sizes[0] > NEGLIGIBLE * size:
            break
        directions = torch.cat([directions, axes[:1]])
    basis = torch.linalg.qr(directions.mT).Q.mT
    return basis * leading_signs(basis)
