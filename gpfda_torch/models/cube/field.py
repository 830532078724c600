"""A fitted covariance for the anomalies of a cube, with its calibrated predictions."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from gpytorch.likelihoods import GaussianLikelihood
from numpy.typing import NDArray
from scipy.spatial import KDTree
from scipy.special import ndtri
from torch import Tensor

from gpfda_torch.fields.tabulated import Tabulated
from gpfda_torch.geometry import extent
from gpfda_torch.inference.neighbours import NeighbourSearch
from gpfda_torch.models.cube.anomalies import Anomalies
from gpfda_torch.models.cube.hold_out import HoldOut
from gpfda_torch.models.cube.kernel import CubeKernel, on_log_scale
from gpfda_torch.models.cube.patches import PatchSource, fit_to_patches
from gpfda_torch.models.cube.sweep import Predicted, Sweep, neighbour_counts

_NOISE_FLOOR = 1e-8
_POOLED_SITES = 16  # whose residuals give the variability of a place
_POOLED_PRIOR = 8  # residuals of average size that are added to them
_TRUST = 500  # hidden values at which they earn half of the belief that they can


class Field:
    """The anomalies as a Gaussian process over some of the sites.

    With `by_likeness`, a site's leading score is one more of its coordinates, so that a valley is
    filled from valleys and a cold current from cold water. The score never includes the dates that
    it helps to explain, or the fit would reward it for giving their values away.
    """

    def __init__(self, anomalies: Anomalies, sites: NDArray[np.bool_], by_likeness: bool) -> None:
        self.anomalies, self.sites, self.by_likeness = anomalies, sites, by_likeness
        times, components, factors = anomalies.times, anomalies.components, anomalies.factors
        self._points = times.new_tensor(anomalies.points)
        self._score_scale = self._find_score_scale() if by_likeness else 0.0
        residual_variance = max(float(factors.noise.mean()), 1e-4)
        eigenvalues = factors.loadings.square().mean(0).clamp(min=1e-4).tolist()
        with torch.device("cpu"):  # GPyTorch builds its modules on the default device
            self.kernel = CubeKernel(
                n_site_columns=self._points.size(1) + 1,
                extent=extent(anomalies.points),
                eigenfunctions=Tabulated(times, components.functions),
                eigenvalues=eigenvalues,
                date_variance=Tabulated(times, components.date_variance[:, None]),
                residual_variance=residual_variance,
            ).to(times)
            self.likelihood = GaussianLikelihood(noise_constraint=on_log_scale(_NOISE_FLOOR))
            self.likelihood.noise = residual_variance / 30
            self.likelihood.to(times)
        self.inflation, self.hold_out_rmse = 1.0, math.nan

    def fit(
        self,
        hold_outs: Sequence[HoldOut],
        steps: int,
        rng: np.random.Generator,
        progress: bool | None,
    ) -> "Field":
        """Learn the covariance, then check its intervals on values that are hidden from it."""
        times, points = self.anomalies.times, self.anomalies.points
        most_dates = len(times) // 2 if self.by_likeness else len(times)
        source = PatchSource(points, times, self._curves(), self._patch_inputs, most_dates)
        fit_to_patches(self.kernel, self.likelihood, source, steps, rng, progress)
        with torch.no_grad():
            self._search = NeighbourSearch(self._stretched_points(rng))
            if hold_outs:
                self._check(hold_outs)
        return self

    @property
    def noise_std(self) -> float:
        """The std of a measurement's error, in the data's units."""
        return self.anomalies.scale * float(self.likelihood.noise.detach().sqrt())

    @property
    def n_neighbours(self) -> int:
        """The most sites on which a block of gaps is conditioned."""
        return sum(neighbour_counts(self._curves().isfinite().cpu().numpy()))

    def predict(self, wanted: NDArray[np.bool_]) -> Iterator[Predicted]:
        """Batches of predictions at the `wanted` cells, (N, T), in the data's units."""
        trend, scale = self.anomalies.trend, self.anomalies.scale
        unseen = self.anomalies.unseen_variance
        for sites, dates, mean, variance in self._predict(self._curves(), wanted):
            variance = scale**2 * (self.inflation**2 * variance + unseen[dates])
            yield Predicted(sites, dates, trend[dates] + scale * mean, variance)

    def _predict(self, curves: Tensor, wanted: NDArray[np.bool_]) -> Iterator[Predicted]:
        if not wanted.any():
            return
        anomalies, site_scale = self.anomalies, self._site_scale(curves)
        covariate = curves.new_zeros(()).expand_as(curves)
        if self.by_likeness:
            covariate = anomalies.factors.leading_score_without_each_date(curves)
            covariate *= self._score_scale
        sweep = Sweep(
            kernel=self.kernel,
            noise=self.likelihood.noise[0],
            search=self._search,
            points=self._points,
            times=anomalies.times,
            curves=curves,
            covariate=covariate,
            offset_variance=anomalies.trend_variance,
        )
        for batch, roughness in sweep.predict(wanted):
            yield batch._replace(variance=batch.variance * roughness * site_scale[batch.sites])

    def _site_scale(self, curves: Tensor) -> Tensor:
        """How variable the sites around each one are over time, as a factor on its variance."""
        if not self.by_likeness:
            return curves.new_ones(len(curves))
        factors, points = self.anomalies.factors, self._search.points
        squares = factors.residuals(curves).square_().div_(factors.noise)
        near = KDTree(points).query(points, np.arange(min(_POOLED_SITES, len(points))) + 1)[1]
        total = squares.nansum(1)[near].sum(1) / squares.nanmean().clamp(min=1e-100)
        return (
            (total + _POOLED_PRIOR) / (squares.isfinite().sum(1)[near].sum(1) + _POOLED_PRIOR)
        ).sqrt()

    def _curves(self) -> Tensor:
        curves = self.anomalies.curves
        if not self.by_likeness or self.sites.all():
            return curves
        return curves.where(torch.as_tensor(self.sites, device=curves.device)[:, None], torch.nan)

    def _patch_inputs(self, sites: Tensor, dates: Tensor) -> Tensor:
        score = self._points.new_zeros(sites.numel())
        if self.by_likeness:
            elsewhere = self.anomalies.curves[sites.flatten()].index_fill(1, dates, torch.nan)
            score = self._score_scale * self.anomalies.factors.leading_score(elsewhere)
            score = score.where(elsewhere.isfinite().any(1), torch.nan)
        return torch.cat([self._points[sites], score.view(*sites.shape, 1)], dim=-1)

    def _find_score_scale(self) -> float:
        """The factor that makes the scores of adjacent sites typically half a step apart."""
        sites = np.flatnonzero(self.sites)
        points, some = self.anomalies.points[sites], slice(None, None, 1 + len(sites) // 4000)
        pairs = sites[KDTree(points).query(points[some], k=2)[1]]
        factors, curves = self.anomalies.factors, self.anomalies.curves
        first, second = (factors.leading_score(curves[side]) for side in pairs.T)
        return 0.5 / max(float((first - second).square().mean().sqrt()), 1e-3)

    def _stretched_points(self, rng: np.random.Generator) -> NDArray[np.float64]:
        """The sites under the average anisotropy, in which neighbours are sought."""
        metric = self.kernel.metrics[:, :-1, :-1].cpu().numpy()
        metric = (metric / np.trace(metric, axis1=1, axis2=2)[:, None, None]).mean(axis=0)
        # On a grid many distances tie, and rounding errors in the coordinates would decide.
        jitter = rng.uniform(-0.01, 0.01, self.anomalies.points.shape)
        return (self.anomalies.points + jitter) @ np.linalg.cholesky(metric)

    def _check(self, hold_outs: Sequence[HoldOut]) -> None:
        """Predict hidden values: note the error, and widen or narrow the intervals to suit it."""
        curves, errors, ratios = self._curves(), [], []
        for hold_out in hold_outs:
            batches = zip(*self._predict(hold_out.hide(curves), hold_out.scored), strict=True)
            sites, dates, mean, variance = map(torch.cat, batches)
            errors.append(curves[sites, dates] - mean)
            ratios.append(errors[-1].abs() / variance.sqrt())
        # Only the first draw was kept from the components, so it alone can judge them.
        self.hold_out_rmse = self.anomalies.scale * float(errors[0].square().mean().sqrt())

        ratio = torch.cat(ratios)
        needed = np.clip(float(ratio.quantile(0.95)) / ndtri(0.975), 0.25, 4)
        # A few clouds are a noisy witness, and a flattering one, since the covariance was fitted
        # with them. So they are believed in part, and less when they ask for narrower intervals.
        belief = (0.8 if needed > 1 else 0.4) * len(ratio) / (len(ratio) + _TRUST)
        self.inflation = float(needed**belief)
