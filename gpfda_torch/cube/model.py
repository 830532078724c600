"""Fitting a whole cube, and predicting its gaps."""

import copy
from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from gpfda_torch.cube.anomaly_gp import MIN_HISTORY, AnomalyGP
from gpfda_torch.cube.baseline.anomalies import Baseline, find_baseline
from gpfda_torch.cube.baseline.components import candidate_components, resolved_periods
from gpfda_torch.cube.core.frame import Frame
from gpfda_torch.cube.fit.hold_out import HoldOut, hold_outs, outages
from gpfda_torch.cube.predict.network import is_network
from gpfda_torch.cube.report import describe
from gpfda_torch.cube.screen.hints import Hints, Screened
from gpfda_torch.support.geometry import quick_tree
from gpfda_torch.support.progress import progress_bar

_NO_HINTS = Hints()
_STEPS = 200
_RIVAL_STEPS = 70  # for the model with learned components, which starts from that without
_MINOR_STEPS = 40  # for a GP that serves under a tenth of the sites, and starts from the other
_MINOR_EFFORT = 0.25  # the share of the usual check that it gets
_HALO_LIMITS = 16, 64
_MIN_SHARE = 0.9  # of the observations, which sites with a history must hold to be fitted apart


class CubeModel:
    """y(s, t) = μ(t) + Σ_k ξ_k(s) φ_k(t) + r(s, t) + noise, at a cost linear in the cells.

    The covariance is learned from random patches, and each block of gaps is kriged from a bounded
    set of neighbours. Both steps are approximate, and `summary` says so. A fitted model
    holds none of the data: its size grows with the dates, and not with the sites.

    Args:
        seed: The same seed gives the same fit.
        device: The torch device to compute on.
        progress: Whether to show progress bars. By default, on a terminal or in a notebook.

    Attributes:
        halo_: How many steps between sites a tile should bring from beyond its edges.
    """

    def __init__(
        self, seed: int = 0, device: str | torch.device | None = None, progress: bool | None = None
    ) -> None:
        self.seed, self.device, self.progress = seed, device, progress

    @torch.inference_mode(False)
    def fit(
        self,
        sites: NDArray,
        times: NDArray,
        values: NDArray,
        lonlat: bool = False,
        cycles: Sequence[float] = (),
        reusable: bool = True,
        hints: Hints = _NO_HINTS,
    ) -> "CubeModel":
        """Fit to `values`, (T, N), with NaN in the gaps: a cube, or some regions of it.

        Args:
            sites: (N, 2), as degrees of longitude and latitude if `lonlat`, else in any unit.
            times: (T,), increasing.
            values: At least one is finite, and none is infinite.
            lonlat: Whether the sites are on the globe.
            cycles: The lengths of any natural cycles, such as the year, in the unit of `times`.
            reusable: Whether the model may be applied to any other values than these.
        """
        observed = np.isfinite(values)
        self.frame_ = frame = Frame.of(sites, times, observed.any(axis=0), lonlat)
        points = frame.points(sites)
        self.warning_ = ""
        self.halo_ = _halo(points, observed)
        self.gps_: list[AnomalyGP] = []
        self.constant_ = float(np.nanmin(values))
        self.report_ = f"Every observation is {self.constant_:g}, and so is the fill."
        if self.constant_ < np.nanmax(values):
            steps, curves = self._tensor(frame.steps(times)), self._tensor(values.T)
            periods = resolved_periods(steps, [cycle / frame.time_step for cycle in cycles])
            network = is_network(np.asarray(sites), observed.T)
            self.gps_ = self._fit_gps(points, steps, curves, periods, network, reusable)
            self.report_ = describe(self.gps_[0], self._baseline.anomalies(points, curves), frame)
        return self

    def screen(
        self, sites: NDArray, times: NDArray, values: NDArray, hints: Hints = _NO_HINTS
    ) -> Screened:
        """The readings as `apply` should take them."""
        excess = None if hints.error is None else np.nan_to_num(hints.error) ** 2
        return Screened(values, excess, np.zeros(values.shape, dtype=bool))

    @torch.no_grad()
    def apply(
        self,
        sites: NDArray,
        times: NDArray,
        values: NDArray,
        wanted: NDArray[np.bool_],
        excess: NDArray | None = None,
    ) -> tuple[NDArray, NDArray]:
        """The mean and a measurement's std, (T, N), at the `wanted` gaps, and NaN elsewhere.

        The arguments are as in `fit`, with the same units and origin. On the fitted dates, or some
        of them, the sites may be any tile, even one without data. If any date is new, `on_dates`
        is called first. The model is not changed.
        """
        mean, std = (self._tensor(np.where(wanted, v, np.nan)) for v in (self.constant_, 0.0))
        if not self.gps_:
            self._require_constant(values)
        elif wanted.any():
            gps = self._gps_for(sites, times, values)
            points = self.frame_.points(sites)
            anomalies = gps[0].baseline.anomalies(points, self._tensor(values.T))
            alike = (np.isfinite(values).sum(axis=0) >= MIN_HISTORY) & gps[0].by_likeness
            with progress_bar(int(wanted.sum()), "Filling", self.progress) as bar:
                for gp in gps:
                    own = wanted & (alike == gp.by_likeness)
                    for batch in gp.predict(anomalies, own.T):
                        mean[batch.dates, batch.sites] = batch.mean
                        std[batch.dates, batch.sites] = batch.variance.sqrt()
                        bar.update(len(batch.mean))
        return mean.cpu().numpy(), std.clamp_(min=self.noise_std_).cpu().numpy()

    @torch.no_grad()
    def on_dates(
        self, sites: NDArray, times: NDArray, values: NDArray, hints: Hints = _NO_HINTS
    ) -> "CubeModel":
        """A model with this covariance and calibration, and the dates of another cube.

        The mean and variance of each date and any learned shapes are estimated anew. Call it once
        on a sample of a cube that is to be filled in tiles, or each tile would find its own.
        """
        model = copy.copy(self)
        if not self.gps_:
            return model
        if not np.isfinite(values).any():
            raise ValueError(
                "There are no observations, and the model was fitted on other dates. "
                "It needs some values to tell the level of the new dates."
            )
        rng, fitted = np.random.default_rng(self.seed), self._baseline.components
        points, steps = self.frame_.points(sites), self._tensor(self.frame_.steps(times))
        curves = self._tensor(values.T)
        found = candidate_components(points, steps, curves, fitted.periods, rng, fitted.n_learned)
        baseline = find_baseline(steps, curves, found[-1], rng, self._baseline.scale)
        anomalies = baseline.anomalies(points, curves)
        model.gps_ = [gp.on_dates(baseline, anomalies) for gp in self.gps_]
        return model

    def knows(self, times: NDArray) -> bool:
        """Whether all the `times` are among the model's dates."""
        return not self.gps_ or self._find(times) is not None

    def summary(self) -> str:
        """A few lines on what was fitted, and on what is approximate."""
        return self.report_

    @property
    def noise_std_(self) -> float:
        """The std of a measurement's error."""
        return self.gps_[0].noise_std if self.gps_ else 0.0

    @property
    def _baseline(self) -> Baseline:
        return self.gps_[0].baseline

    def _find(self, times: NDArray) -> Tensor | None:
        return self._baseline.find(self._tensor(self.frame_.steps(times)))

    def _gps_for(self, sites: NDArray, times: NDArray, values: NDArray) -> list[AnomalyGP]:
        dates = self._find(times)
        if dates is None:
            return self.on_dates(sites, times, values).gps_
        return [gp.on_dates(self._baseline.select(dates)) for gp in self.gps_]

    def _require_constant(self, values: NDArray) -> None:
        others = values[np.isfinite(values) & (values != self.constant_)]
        if others.size:
            raise ValueError(
                f"The model was fitted to values that were all {self.constant_:g}, so it cannot "
                f"fill data that hold {others[0]:g}. Fit it to data that vary."
            )

    def _fit_gps(
        self,
        points: NDArray,
        times: Tensor,
        values: Tensor,
        periods: tuple[float, ...],
        network: bool,
        reusable: bool,
    ) -> list[AnomalyGP]:
        """One GP for a network. Else one for any sites with a history, and one for the rest."""
        rng, observed = np.random.default_rng(self.seed), values.isfinite().cpu().numpy()
        has_history = _has_history(observed) & (not network)
        by_likeness = bool(has_history.any())
        sites = has_history if by_likeness else ~has_history
        if network:
            checks = outages(observed, rng)
        else:
            checks = hold_outs(points, observed & sites[:, None], MIN_HISTORY * by_likeness, rng)
        visible = checks[0].hide(values) if checks else values

        # Learned components halve the error on some cubes and mislead on others. So the models
        # with and without them compete on values that the components have not seen.
        gps: list[AnomalyGP] = []
        for components in candidate_components(points, times, visible, periods, rng):
            baseline = find_baseline(times, values, components, rng)
            gp = AnomalyGP(baseline, points, by_likeness, network)
            anomalies = baseline.anomalies(points, values)
            steps = _STEPS
            if gps:
                gp.start_from(gps[0])
                steps = _RIVAL_STEPS
            gps.append(gp.fit(anomalies, checks, steps, rng, self.progress))
        best, *rivals = gps
        if rivals and checks and _clearly_better(rivals[0], best, checks[0]):
            best = rivals[0]
        if not by_likeness or (sites.all() and not reusable):
            return [best]

        # Even if every site has a history here, some may lack one where the model is applied.
        rest, steps, effort = best.without_likeness(), _MINOR_STEPS, _MINOR_EFFORT
        if sites.mean() < 0.9:
            rest, steps, effort = AnomalyGP(best.baseline, points, by_likeness=False), _STEPS, 1.0
        anomalies = best.baseline.anomalies(points, values)
        checks = hold_outs(points, observed, 0, rng, effort)
        return [best, rest.fit(anomalies, checks, steps, rng, self.progress)]

    def _tensor(self, array: NDArray) -> Tensor:
        return torch.tensor(np.ascontiguousarray(array), dtype=torch.float64, device=self.device)


def _halo(points: NDArray, observed: NDArray[np.bool_]) -> int:
    """Twice the depth of the deeper gaps in `observed`, (T, N), so that their far side is seen."""
    busy, depths = np.flatnonzero(observed.any(axis=1)), []
    sample = points[:: 1 + len(points) // 500]
    for date in busy[:: 1 + len(busy) // 8]:
        depths.append(quick_tree(points[observed[date]]).query(sample)[0])
    return int(np.clip(2 * np.quantile(depths, 0.95), *_HALO_LIMITS))


def _clearly_better(gp: AnomalyGP, other: AnomalyGP, hold_out: HoldOut) -> bool:
    """Whether `gp` wins by more than luck would give it on so few hidden values."""
    margin = 2 / np.sqrt(hold_out.scored.sum())
    return bool(gp.hold_out_rmse * (1 + margin) < other.hold_out_rmse)


def _has_history(observed: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """The sites that are known well enough to be compared, or none if they are too few."""
    counts = observed.sum(axis=1)
    known = counts >= MIN_HISTORY
    enough_dates = observed.any(axis=0).sum() > MIN_HISTORY
    enough_sites = known.sum() > 1 and counts[known].sum() >= _MIN_SHARE * counts.sum()
    return known & enough_dates & enough_sites
