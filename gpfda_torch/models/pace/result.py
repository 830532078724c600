"""A fitted mean and components, in the units of the data."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from gpytorch.kernels import ScaleKernel
from torch import Tensor

from gpfda_torch.basis.bspline import BSplineBasis
from gpfda_torch.basis.curve_sums import CurveSums
from gpfda_torch.inference.likelihood.model import GPModel
from gpfda_torch.kernels.cpace import CPACEKernel
from gpfda_torch.models.pace.functions import SplineEigenfunctions, SplineMean
from gpfda_torch.models.pace.long_form import LongForm
from gpfda_torch.models.pace.reduced_rank import ReducedRank
from gpfda_torch.support.memory import batch_size

_CURVES_AT_ONCE = 1024


class Moments(NamedTuple):
    """The conditional law of curves, as values or as spline coefficients."""

    mean: Tensor
    variance: Tensor  # of the latent curves; for coefficients, their covariance
    noise: Tensor  # the variance that a measurement adds


@dataclass(frozen=True, eq=False)
class Components:
    """A fit of independent curves, in the units of y. `model` is of (y - centre) / scale."""

    basis: BSplineBasis
    centre: float
    scale: float
    model: ReducedRank

    @property
    def eigenvalues(self) -> Tensor:
        """(K,), in falling order."""
        loadings = self.model.coefficients[:, 1:] * self.scale
        return (loadings * (self.basis.penalty(0).to(loadings) @ loadings)).sum(0)

    @property
    def noise_variance(self) -> float:
        return self.model.noise.item() * self.scale**2

    def mean(self) -> SplineMean:
        """A new, trainable module."""
        return SplineMean(self.basis, self.model.coefficients[:, 0], self.centre, self.scale)

    def eigenfunctions(self) -> SplineEigenfunctions:
        """A new, trainable module."""
        return SplineEigenfunctions(self.basis, self.model.coefficients[:, 1:])

    def sums(self, data: LongForm) -> CurveSums:
        """What `model` needs of these curves, which may be new ones."""
        y = (data.y - self.centre) / self.scale
        return CurveSums.of(self.basis, data.index, data.t, y, data.n_curves)

    def scores(self, sums: CurveSums) -> tuple[Tensor, Tensor]:
        """The conditional mean, (N, K), and covariance, (N, K, K), of each curve's scores."""
        scores, spread = self.model.scores(sums), self.eigenvalues.sqrt()
        return scores.mean * spread, scores.covariance * spread * spread[:, None]

    def log_likelihood(self, sums: CurveSums) -> float:
        standardised = self.model.scores(sums).log_likelihood.sum()
        return (standardised - sums.counts.sum() * math.log(self.scale)).item()

    def predict(
        self,
        sums: CurveSums,
        t: Tensor,
        owners: Tensor | None = None,
        condition: Callable[[CurveSums], Moments] | None = None,
    ) -> Moments:
        """Each curve at the times `t`, (N, m), or with `owners`, (m,), one curve at each, (m,).

        `condition` stands in for `model`, and gives the moments of standardised coefficients.
        """
        design, count, band = self.basis(t), len(sums.counts), sums.band
        shape = (count, len(t)) if owners is None else (len(t),)
        mean, variance, noise = t.new_empty(shape), t.new_empty(shape), t.new_empty(count)
        each = design.size(1) * max(design.shape)
        step = batch_size(_CURVES_AT_ONCE * each, t.device) // each
        for first in range(0, count, step):
            rows = slice(first, first + step)
            coefficients, covariances, noise[rows] = (condition or self._curves)(sums[rows])
            if owners is None:
                mean[rows] = coefficients @ design.mT
                variance[rows] = band.diagonal(covariances, design)
            else:
                mine = (owners >= first) & (owners < first + step)
                own, points = owners[mine] - first, design[mine]
                mean[mine] = (coefficients[own] * points).sum(1)
                entries = covariances[:, band.rows, band.columns] * (1 + (band.rows < band.columns))
                variance[mine] = (entries[own] * band.of(points)).sum(1)
        noise = self.scale**2 * (noise[:, None] if owners is None else noise[owners])
        return Moments(
            self.centre + self.scale * mean, self.scale**2 * variance.clamp_min(0), noise
        )

    def _curves(self, sums: CurveSums) -> Moments:
        return Moments(*self.model.curves(sums), self.model.noise)

    def as_gp(self, score_kernels: Sequence[ScaleKernel], x: Tensor, y: Tensor) -> GPModel:
        """The fit as a GP that holds the rows `x`, (n, d + 1), and `y`, (n,).

        Each of the K `score_kernels` gets its eigenvalue as its scale.
        """
        mean, eigenfunctions = self.mean(), self.eigenfunctions()
        with torch.device("cpu"):  # GPyTorch builds its modules on the default device
            model = GPModel(mean, CPACEKernel(eigenfunctions, score_kernels))
        model.to(x.device, torch.float64)
        model.likelihood.noise = x.new_tensor(self.noise_variance)
        for kernel, eigenvalue in zip(score_kernels, self.eigenvalues, strict=True):
            kernel.outputscale = eigenvalue
        model.set_train_data(x, y, strict=False)
        return model.eval()
