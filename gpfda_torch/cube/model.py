"""Fitting a whole cube, and predicting its gaps."""

import copy
import zlib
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
from gpfda_torch.cube.screen.report import report_rows
from gpfda_torch.cube.screen.suspects import Screen, Suspects, known_excess, suspect
from gpfda_torch.cube.screen.weights import weigh
from gpfda_torch.support.geometry import quick_tree
from gpfda_torch.support.progress import progress_bar

_NO_HINTS = Hints()
_STEPS = 200
_RIVAL_STEPS = 70  # for the model with learned components, which starts from that without
_MINOR_STEPS = 40  # for a GP that serves under a tenth of the sites, and starts from the other
_MINOR_EFFORT = 0.25  # the share of the usual check that it gets
_HALO_LIMITS = 16, 64
_REFIT_SHARE = 0.25  # readings marked by their quality, over the trusted ones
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
        screen_: What was learned of the bad readings.
        warning_: What the user must be told of those in the fitted data, if anything.
        error_variance_: The mean of the readings' known error variances.
        halo_: How many steps between sites a tile should bring from beyond its edges.
    """

    def __init__(
        self, seed: int = 0, device: str | torch.device | None = None, progress: bool | None = None
    ) -> None:
        self.seed, self.device, self.progress = seed, device, progress
        # A model that is not reusable spares its one fill a second screening.
        self._fitted_data: tuple[int, Screened] | None = None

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
            hints: What else is known of the values. The fit sees none that screening suspects.
        """
        self.frame_ = frame = Frame.of(sites, times, np.isfinite(values).any(axis=0), lonlat)
        points, curves = frame.points(sites), self._tensor(values.T)
        suspects = suspect(points, frame.steps(times), curves, hints, Screen())
        excess, trusted = known_excess(hints, curves), suspects.without(curves)
        del curves
        observed = ~trusted.isnan().cpu().numpy()
        self.screen_, self.halo_ = suspects.screen, _halo(points, observed.T)
        self.error_variance_ = 0.0 if excess is None else float(excess[~trusted.isnan()].mean())
        self.gps_: list[AnomalyGP] = []
        self.constant_, highest = (
            float(end(trusted.cpu().numpy())) for end in (np.nanmin, np.nanmax)
        )
        self.report_ = f"Every observation is {self.constant_:g}, and so is the fill."
        if self.constant_ < highest:
            steps = self._tensor(frame.steps(times))
            periods = resolved_periods(steps, [cycle / frame.time_step for cycle in cycles])
            setting = periods, is_network(np.asarray(sites), observed), reusable
            self.gps_ = self._fit_gps(points, steps, trusted, excess, *setting)
            if suspects.marked.sum() > _REFIT_SHARE * observed.sum():
                # The first fit served to learn what the quality means. This one uses it.
                self.screen_, weighed = self._weigh(
                    sites, times, values, hints, suspects._replace(edges=None)
                )
                suspects = suspects._replace(screen=self.screen_)
                trusted = self._tensor(weighed.values.T)
                excess = None if weighed.excess is None else self._tensor(weighed.excess.T)
                self.gps_ = self._fit_gps(points, steps, trusted, excess, *setting)
            self.report_ = describe(self.gps_[0], self._baseline.anomalies(points, trusted), frame)
        del trusted, excess
        needed = suspects._replace(edges=None) if reusable else suspects
        self.screen_, screened = self._weigh(sites, times, values, hints, needed)
        self.report_ += report_rows(self.screen_, screened, hints, self.error_variance_)
        self.warning_ = screened.warning
        self._fitted_data = None if reusable else (_checksum(values), screened)
        return self

    def screen(
        self, sites: NDArray, times: NDArray, values: NDArray, hints: Hints = _NO_HINTS
    ) -> Screened:
        """The readings as `apply` should take them. The arguments are as there and in `fit`."""
        if self._fitted_data is not None and self._fitted_data[0] == _checksum(values):
            return self._fitted_data[1]
        where = self.frame_.points(sites), self.frame_.steps(times)
        suspects = suspect(*where, self._tensor(values.T), hints, self.screen_)
        return self._weigh(sites, times, values, hints, suspects)[1]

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

        The arguments are as in `fit`, with the same units and origin. Every value is believed, up
        to its `excess` of noise variance, so `screen` them first. On the fitted dates, or some of
        them, the sites may be any tile, even one without data. If any date is new, `on_dates` is
        called first. The model is not changed.
        """
        if not self.gps_:
            self._require_constant(values)
        curves = self._tensor(values.T)
        gps = self._gps_for(sites, times, values) if wanted.any() else []
        excess_table = None if excess is None else self._tensor(excess.T)
        mean, std = self._krige(gps, sites, curves, excess_table, wanted.T, "Filling")
        if self.error_variance_:
            std.square_().add_(self.error_variance_).sqrt_()
        return mean.T.cpu().numpy(), std.T.cpu().numpy()

    def _krige(
        self,
        gps: Sequence[AnomalyGP],
        sites: NDArray,
        curves: Tensor,
        excess: Tensor | None,
        wanted: NDArray[np.bool_],
        task: str,
    ) -> tuple[Tensor, Tensor]:
        """`apply` for (N, T) tables, without the known errors of the measurements."""
        mean, std = (self._tensor(np.where(wanted.T, v, np.nan)).T for v in (self.constant_, 0.0))
        if gps:
            anomalies = gps[0].baseline.anomalies(self.frame_.points(sites), curves, excess)
            counts = (~curves.isnan()).sum(1, keepdim=True).cpu().numpy()
            alike = (counts >= MIN_HISTORY) & gps[0].by_likeness
            with progress_bar(int(wanted.sum()), task, self.progress) as bar:
                for gp in gps:
                    # A one-off fit may have no GP for sites without a history.
                    own = wanted & (alike == gp.by_likeness) if len(gps) > 1 else wanted
                    for batch in gp.predict(anomalies, own):
                        mean[batch.sites, batch.dates] = batch.mean
                        std[batch.sites, batch.dates] = batch.variance.sqrt()
                        bar.update(len(batch.mean))
        return mean, std.clamp_(min=self.noise_std_)

    @torch.no_grad()
    def _weigh(
        self, sites: NDArray, times: NDArray, values: NDArray, hints: Hints, suspects: Suspects
    ) -> tuple[Screen, Screened]:
        def krige(curves: Tensor, excess: Tensor | None, wanted: Tensor) -> tuple[Tensor, Tensor]:
            gps = self._gps_for(sites, times, curves.T.cpu().numpy())
            return self._krige(gps, sites, curves, excess, wanted.cpu().numpy(), "Screening")

        return weigh(self._tensor(values.T), hints, suspects, krige if self.gps_ else None)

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
        curves, model._fitted_data = self._tensor(values.T), None
        suspects = suspect(points, self.frame_.steps(times), curves, hints, self.screen_)
        curves, model.screen_ = suspects.for_baseline(curves, hints), suspects.screen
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
        if not self.gps_:
            return []
        dates = self._find(times)
        if dates is None or (self.gps_[0].is_only_noise and np.isfinite(values).any()):
            return self.on_dates(sites, times, values, Hints(trust=True)).gps_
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
        excess: Tensor | None,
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
            anomalies = baseline.anomalies(points, values, excess)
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
        anomalies = best.baseline.anomalies(points, values, excess)
        checks = hold_outs(points, observed, 0, rng, effort)
        return [best, rest.fit(anomalies, checks, steps, rng, self.progress)]

    def _tensor(self, array: NDArray) -> Tensor:
        return torch.tensor(np.ascontiguousarray(array), dtype=torch.float64, device=self.device)


def _checksum(values: NDArray) -> int:
    return zlib.crc32(np.ascontiguousarray(values).data)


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
