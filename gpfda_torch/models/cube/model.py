"""Fitting a whole cube, and predicting its gaps."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from gpfda_torch.geometry import euclidean, spacing
from gpfda_torch.models.cube.anomalies import find_anomalies
from gpfda_torch.models.cube.components import candidate_components
from gpfda_torch.models.cube.field import Field
from gpfda_torch.models.cube.hold_out import HoldOut, hold_outs
from gpfda_torch.models.cube.report import describe
from gpfda_torch.progress import progress_bar

_STEPS = 200
_MINOR_STEPS = 80  # for a field that serves under a tenth of the sites
_MIN_HISTORY = 3  # observations, for a site's leading score to be worth using
_MIN_SHARE = 0.9  # of the observations at such sites, for the others to be left out


class CubeModel:
    """y(s, t) = μ(t) + Σ_k ξ_k(s) φ_k(t) + r(s, t) + noise, at a cost linear in the cells.

    The covariance is learned from random patches, and each block of gaps is kriged from a bounded
    set of neighbours. Both steps are approximate, and `summary` says so.

    Args:
        seed: The same seed gives the same fit.
        device: The torch device to compute on.
        progress: Whether to show progress bars. By default, on a terminal or in a notebook.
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
    ) -> "CubeModel":
        """Fit to `values`, (T, N), with NaN in the gaps.

        Args:
            sites: (N, 2), as degrees of longitude and latitude if `lonlat`, else in any unit.
            times: (T,), increasing.
            values: At least one is finite, and none is infinite.
            lonlat: Whether the sites are on the globe.
            cycles: The lengths of any natural cycles, such as the year, in the unit of `times`.
        """
        observed = np.isfinite(values.T)
        points = euclidean(sites, lonlat)
        self.lonlat_ = lonlat
        self.site_step_ = spacing(points[observed.any(axis=1)])
        self.time_step_ = float(np.median(np.diff(times))) if len(times) > 1 else 1.0
        self.fields_: list[Field] = []
        self.constant_ = float(np.nanmin(values))
        self.noise_std_ = 0.0
        if self.constant_ < np.nanmax(values):
            self.fields_ = self._fit_fields(
                points / self.site_step_,
                self._tensor((times - times[0]) / self.time_step_),
                self._tensor(values.T),
                [cycle / self.time_step_ for cycle in cycles],
            )
            self.noise_std_ = self.fields_[0].noise_std
        return self

    @torch.no_grad()
    def predict(self, wanted: NDArray[np.bool_]) -> tuple[NDArray, NDArray]:
        """The mean and a measurement's std, (T, N), at the `wanted` gaps, and NaN elsewhere."""
        mean, std = (self._tensor(np.where(wanted, v, np.nan)) for v in (self.constant_, 0.0))
        with progress_bar(int(wanted.sum()), "Filling", self.progress) as bar:
            for field in self.fields_:
                for batch in field.predict((wanted & field.sites).T):
                    mean[batch.dates, batch.sites] = batch.mean
                    std[batch.dates, batch.sites] = batch.variance.sqrt()
                    bar.update(len(batch.mean))
        return mean.cpu().numpy(), std.clamp_(min=self.noise_std_).cpu().numpy()

    def summary(self) -> str:
        """A few lines on what was fitted, and on what is approximate."""
        if not self.fields_:
            return f"Every observation is {self.constant_:g}, and so is the fill."
        return describe(self.fields_[0], self.site_step_, "km" if self.lonlat_ else "map units")

    def _fit_fields(
        self, points: NDArray, times: Tensor, values: Tensor, cycles: Sequence[float]
    ) -> list[Field]:
        """A field for the sites with a history, and one for the rest, if there are any of each."""
        rng, observed = np.random.default_rng(self.seed), values.isfinite().cpu().numpy()
        has_history = _has_history(observed)
        by_likeness = bool(has_history.any())
        sites = has_history if by_likeness else ~has_history
        checks = hold_outs(points, observed & sites[:, None], _MIN_HISTORY * by_likeness, rng)
        visible = checks[0].hide(values) if checks else values

        # Learned components halve the error on some cubes and mislead on others. So the models
        # with and without them compete on values that the components have not seen.
        best, *rivals = (
            Field(find_anomalies(points, times, values, components, rng), sites, by_likeness).fit(
                checks, _STEPS, rng, self.progress
            )
            for components in candidate_components(points, times, visible, cycles, rng)
        )
        if rivals and checks and _clearly_better(rivals[0], best, checks[0]):
            best = rivals[0]
        if sites.all():
            return [best]

        rest = Field(best.anomalies, ~sites, by_likeness=False)
        steps = _STEPS if rest.sites.mean() > 0.1 else _MINOR_STEPS
        return [best, rest.fit(hold_outs(points, observed, 0, rng), steps, rng, self.progress)]

    def _tensor(self, array: NDArray) -> Tensor:
        return torch.tensor(np.ascontiguousarray(array), dtype=torch.float64, device=self.device)


def _clearly_better(field: Field, other: Field, hold_out: HoldOut) -> bool:
    """Whether `field` wins by more than luck would give it on so few hidden values."""
    margin = 2 / np.sqrt(hold_out.scored.sum())
    return bool(field.hold_out_rmse * (1 + margin) < other.hold_out_rmse)


def _has_history(observed: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """The sites that are known well enough to be compared, or none if they are too few."""
    counts = observed.sum(axis=1)
    known = counts >= _MIN_HISTORY
    enough_dates = observed.any(axis=0).sum() > _MIN_HISTORY
    enough_sites = known.sum() > 1 and counts[known].sum() >= _MIN_SHARE * counts.sum()
    return known & enough_dates & enough_sites
