"""What the errors of the fitted mean and eigenfunctions add to the uncertainty of curves."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from gpfda_torch.basis.interval import Basis
from gpfda_torch.models.pace.functions import SplineEigenfunctions
from gpfda_torch.models.pace.result import Components


@dataclass(frozen=True, eq=False)
class ShapeErrors:
    """An error E in the spline coefficients moves the curve with standardised scores z by E (1, z).

    The scores absorb the part of that within the span of the eigenfunctions. The rest is orthogonal
    to all that is correlated in space, so the fit as independent curves gives its covariance.
    """

    basis: Basis
    roots: Tensor  # (1 + K, P, R): of the covariance of that rest
    centre: Tensor  # (K,)
    standardiser: Tensor  # (K, K): z = (scores - centre) @ standardiser

    @classmethod
    def of(
        cls, start: Components, eigenfunctions: SplineEigenfunctions, scores: Tensor
    ) -> "ShapeErrors":
        """From the fit as independent curves, and the final eigenfunctions and scores, (N, K)."""
        functions, root = eigenfunctions.orthonormal_coefficients(), start.model.error_root
        assert root is not None
        onto = functions.mT @ start.basis.penalty(0).to(functions)
        roots = start.scale * root.unflatten(0, (-1, len(functions)))
        standardiser = torch.linalg.pinv(start.scale * onto @ start.model.coefficients[:, 1:]).mT
        centre = scores.mean(0)
        # A component with almost no variance in the first fit would have an unbounded z.
        spread = ((scores - centre) @ standardiser).square().mean(0).sqrt().clamp_min(1)
        return cls(start.basis, roots - functions @ (onto @ roots), centre, standardiser / spread)

    def variance(self, scores: Tensor, t: Tensor) -> Tensor:
        """For the curves with these scores, (S, K), at the times `t`: (S, T)."""
        z, errors = self._regressors(scores), self.basis(t) @ self.roots
        covariance = torch.einsum("atr,btr->abt", errors, errors)
        return ((z[:, :, None] * z[:, None]).flatten(1) @ covariance.flatten(0, 1)).clamp_min(0)

    def draw(self, scores: Tensor, t: Tensor, draws: int, random: np.random.Generator) -> Tensor:
        """Draws of the errors of those curves, which all share one E: (draws, S, T)."""
        white = t.new_tensor(random.standard_normal((self.roots.size(-1), draws)))
        return self._regressors(scores) @ (self.basis(t) @ (self.roots @ white)).permute(2, 0, 1)

    def _regressors(self, scores: Tensor) -> Tensor:
        return pad((scores - self.centre) @ self.standardiser, (1, 0), value=1.0)
