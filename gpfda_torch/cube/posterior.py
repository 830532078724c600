"""What the fitted GPs of a cube make of one table of readings."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import zip_longest
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from gpfda_torch.cube.anomaly_gp import MIN_HISTORY, AnomalyGP
from gpfda_torch.cube.baseline.anomalies import Anomalies
from gpfda_torch.cube.core.covariate import Covariate
from gpfda_torch.cube.core.tables import count
from gpfda_torch.cube.covariates.fitted import Covariates
from gpfda_torch.cube.draws.errors import drawn_errors
from gpfda_torch.cube.predict.sharing import SharedBlocks
from gpfda_torch.cube.screen.surroundings import Surroundings
from gpfda_torch.support.progress import progress_bar


class Tables(NamedTuple):
    """Each is (N, T), and NaN where it is not wanted."""

    mean: Tensor
    std: Tensor  # of a measurement
    smooth_std: Tensor  # without its noise, or empty if that was not asked for


@dataclass
class Posterior:
    """The `gps` and `covariates` are on the dates of the `curves`, (N, T), which are believed."""

    gps: list[AnomalyGP]
    covariates: Covariates
    surroundings: Surroundings
    curves: Tensor
    excess: Tensor | None
    given: Sequence[Covariate]
    constant: float  # the answer, if there are no GPs
    noise_std: float
    progress: bool | None

    def predict(
        self,
        wanted: NDArray[np.bool_],
        task: str,
        shared: SharedBlocks | None = None,
        smooth: bool = False,
    ) -> Tables:
        """At the `wanted` gaps, (N, T)."""
        # Their transposes are contiguous, since callers want tables of dates by sites.
        cells = np.ascontiguousarray(wanted.T)
        mean, std = (
            torch.as_tensor(np.where(cells, v, np.nan), device=self.curves.device).T
            for v in (self.constant, 0.0)
        )
        tables = Tables(mean, std, std.clone() if smooth else std.new_empty(0))
        self._enter(tables, wanted, task, shared)
        # A covariate can explain a part of what the variable alone takes for noise.
        shares = [own.variance_shares[0] for own in self.covariates.corrections if own]
        std.clamp_(min=self.noise_std * min(shares, default=1) ** 0.5)
        return tables

    def smooth_readings(self, wanted: NDArray[np.bool_], tables: Tables) -> None:
        """Enter the `wanted` readings too."""
        cells = torch.as_tensor(wanted, device=self.curves.device)
        for table, value in zip(tables, (self.constant, 0.0, 0.0), strict=True):
            table.masked_fill_(cells, value)
        self._enter(tables, wanted, "Smoothing", None, smooth=True)

    def drawn_errors(
        self, wanted: NDArray[np.bool_], error_variance: float, n_draws: int, seed: int
    ) -> Tensor:
        """Joint draws, (n_draws, T, N), of a measurement's error over its std, at `wanted` gaps."""
        errors = self.curves.new_tensor(np.where(wanted.T, 0, np.nan), dtype=torch.float32)
        errors = errors.repeat(n_draws, 1, 1)
        with progress_bar(n_draws * int(wanted.sum()), "Drawing", self.progress) as bar:
            for gp, own in self._shares(wanted):
                data = self._anomalies, own, error_variance / gp.baseline.scale**2
                for draws, sites, dates, some in drawn_errors(gp, *data, n_draws, seed):
                    errors[draws, dates, sites] = some.T
                    bar.update(some.numel())
        return errors

    def _enter(
        self,
        tables: Tables,
        wanted: NDArray[np.bool_],
        task: str,
        shared: SharedBlocks | None,
        smooth: bool = False,
    ) -> None:
        if not (self.gps and wanted.any()):
            return
        parts = zip_longest(self._shares(wanted), self.covariates.corrections)
        with progress_bar(int(wanted.sum()), task, self.progress) as bar:
            for (gp, own), correction in parts:
                data = self.given, self.surroundings, self._anomalies, own
                blocks = shared if gp is self.gps[0] else None
                for batch in self.covariates.predict(gp, correction, *data, blocks, smooth):
                    cells = batch.sites, batch.dates
                    tables.mean[cells], tables.std[cells] = batch.mean, batch.variance.sqrt()
                    if tables.smooth_std.numel() and batch.noise_share is not None:
                        tables.smooth_std[cells] = (batch.variance * (1 - batch.noise_share)).sqrt()
                    bar.update(len(batch.mean))

    @cached_property
    def _anomalies(self) -> Anomalies:
        points = self.covariates.points(self.given, self.surroundings)
        anomalies = self.gps[0].baseline.anomalies(points, self.curves, self.excess)
        self.curves = (
            anomalies.curves
        )  # only their gaps matter from here on, and this frees a table
        return anomalies

    def _shares(self, wanted: NDArray[np.bool_]) -> Iterator[tuple[AnomalyGP, NDArray[np.bool_]]]:
        """Each GP with the cells that it serves. A one-off fit may lack that for unknown sites."""
        has_history = count(~self.curves.isnan(), 1)[:, None].cpu().numpy() >= MIN_HISTORY
        for gp in self.gps:
            yield gp, wanted & (has_history == gp.by_likeness) if len(self.gps) > 1 else wanted
