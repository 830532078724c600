"""A fitted mean and eigenfunctions as modules, for a `CPACEKernel` model to use or to train."""

import torch
from gpytorch.means import Mean
from torch import Tensor

from gpfda_torch.basis.interval import Basis


class SplineMean(Mean):
    """μ(t) = centre + scale · B(t)'c, from (..., n, d) with time last to (..., n).

    The parameter c, (P,), has no unit, so one learning rate suits any data.
    """

    def __init__(self, basis: Basis, coefficients: Tensor, centre: float, scale: float) -> None:
        super().__init__()
        self.basis, self.centre, self.scale = basis, centre, scale
        self.coefficients = torch.nn.Parameter(coefficients.clone())

    def forward(self, x: Tensor) -> Tensor:
        return self.centre + self.scale * self.basis(x[..., -1]) @ self.coefficients.to(x.dtype)


class SplineEigenfunctions(torch.nn.Module):
    """K functions, from times (..., n) to (..., n, K), orthonormal in L2 over the basis's domain.

    They are the Gram-Schmidt orthonormalisation of B(t)'C, so they stay orthonormal however the
    parameter C, (P, K), is trained. It starts with no unit, and entries of the order of one.
    """

    def __init__(self, basis: Basis, coefficients: Tensor) -> None:
        super().__init__()
        self.basis = basis
        self.coefficients = torch.nn.Parameter(coefficients / coefficients.square().mean(0).sqrt())
        self._gram = basis.penalty(0)  # not a buffer, which a cast to float32 would round

    def orthonormal_coefficients(self) -> Tensor:
        """The functions' coefficients in the basis, (P, K), in float64."""
        raw = self.coefficients.double()
        factor = torch.linalg.cholesky(raw.mT @ self._gram.to(raw) @ raw)
        return torch.linalg.solve_triangular(factor.mT, raw, upper=True, left=False)

    def forward(self, t: Tensor) -> Tensor:
        return self.basis(t) @ self.orthonormal_coefficients().to(t.dtype)
