"""The mean and the eigenfunctions, as departures from the fit that ignores where the sites are."""

import torch
from gpytorch.means import Mean
from torch import Tensor
from torch.nn import Parameter

from gpfda_torch.fields.penalty import penalise
from gpfda_torch.models.pace.functions import SplineEigenfunctions, SplineMean
from gpfda_torch.models.pace.reduced_rank import UNPENALISED, unit_gram
from gpfda_torch.models.pace.result import Components


class TimeFunctions(Mean):
    """A mean, with `eigenfunctions` beside it, in well-conditioned parameters.

    The fit as independent curves estimates the shapes well, so `steps` moves the coefficients in
    units of their standard errors. What that fit cannot identify has its own parameters: `offset`,
    the part of the mean that correlated scores could as well explain, and `turn`, the rotation
    under which the score processes are independent of each other.
    """

    def __init__(self, start: Components, count: int) -> None:
        super().__init__()
        coefficients, root = start.model.coefficients, start.model.error_root
        assert root is not None
        size, rank = len(coefficients), start.model.rank
        self.start, self.gram = start, unit_gram(start.basis, root)
        self.root = root * count**0.5  # as the loss is per observation
        self.steps = Parameter(root.new_zeros(root.size(1)))
        self.offset = Parameter(root.new_zeros(rank))
        self.turn = Parameter(root.new_zeros(rank, rank))

        # The weights under which each function's expected roughness is that of its prior.
        self.penalty = start.basis.penalty(2).to(root)
        roots = root.unflatten(0, (-1, size))
        expected = self._roughness(coefficients) + (roots * (self.penalty @ roots)).sum((1, 2))
        self.weights = (size - UNPENALISED) / expected
        self.spreads = (coefficients * (self.gram @ coefficients)).sum(0)[1:].sqrt()
        penalise(self, 1.0, TimeFunctions._weighted_roughness)

    def forward(self, x: Tensor) -> Tensor:
        start = self.start
        return start.centre + start.scale * (start.basis(x[..., -1]) @ self._coefficients()[0])

    def eigenfunctions(self, t: Tensor) -> Tensor:
        """From times, (..., n), to values, (..., n, K), orthonormal over the basis's domain."""
        lower, upper = self.start.basis.domain
        return self.start.basis(t) @ (self._coefficients()[1] / (upper - lower) ** 0.5)

    @torch.no_grad()
    def finished(self, order: list[int]) -> tuple[SplineMean, SplineEigenfunctions]:
        """Fixed modules of the present functions, with the components in this order."""
        start, (mean, components) = self.start, self._coefficients()
        return (
            SplineMean(start.basis, mean, start.centre, start.scale).requires_grad_(False),
            SplineEigenfunctions(start.basis, components[:, order]).requires_grad_(False),
        )

    def _shapes(self) -> tuple[Tensor, Tensor]:
        """Coefficients before `offset` and `turn`: (P,), and orthonormal ones, (P, K)."""
        first = self.start.model.coefficients
        moved = first + (self.root @ self.steps).view(-1, len(first)).mT
        factor = torch.linalg.cholesky(moved[:, 1:].mT @ self.gram @ moved[:, 1:], upper=True)
        return moved[:, 0], torch.linalg.solve_triangular(
            factor, moved[:, 1:], upper=True, left=False
        )

    def _coefficients(self) -> tuple[Tensor, Tensor]:
        mean, components = self._shapes()
        rotation = torch.linalg.matrix_exp(self.turn - self.turn.mT)
        return mean + components @ (self.spreads * self.offset), components @ rotation

    def _roughness(self, coefficients: Tensor) -> Tensor:
        return (coefficients * (self.penalty @ coefficients)).sum(0)

    def _weighted_roughness(self) -> Tensor:
        mean, components = self._shapes()
        return self.weights @ self._roughness(torch.column_stack([mean, components * self.spreads]))
