"""Working through all the gaps of a cube, a block at a time and in bounded memory."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from gpfda_torch.inference.neighbours import Indices, NeighbourSearch
from gpfda_torch.models.cube.history import history_weights
from gpfda_torch.models.cube.kernel import CubeKernel
from gpfda_torch.models.cube.kriging import Neighbours, krige, local_roughness
from gpfda_torch.models.cube.precision import Precision

BLOCK_SIZE = 48
_MAX_BLOCK_SIZE = 256
_SAME_DATE = 64  # neighbours; each also brings its history
_SAME_DATE_IN_IMAGE = 512  # with no histories to compute, and in blocks of the largest size
_HISTORY_ONLY = 56  # the targets' own sites, or the nearest that were ever observed
_OBSERVATIONS_PER_HISTORY = 24
_DENSE = 0.3  # share of the dates on which a site is seen
_WINDOW_LIMITS = 32, 128
_BLOCKS_PER_TILE = 2048
_ENTRIES_AT_ONCE = 2**17  # of the neighbours' correlations; more would leave the cache
_SITES_AT_ONCE = 256
_NEGLIGIBLE = 1e-9  # a weight whose products would be slow denormals in float32
_MANY_GAPS = 4000  # from which float32 is tried


class Blocks(NamedTuple):
    """B blocks of targets with their neighbours, as sites padded with -1."""

    date: Indices  # (B,)
    targets: Indices  # (B, b)
    neighbours: Indices  # (B, S): those observed on the date, then those with a history only


class Predicted(NamedTuple):
    """Predictions at n cells."""

    sites: Tensor
    dates: Tensor
    mean: Tensor
    variance: Tensor  # of a measurement


def neighbour_counts(n_dates: int, density: float) -> tuple[int, int]:
    """How many neighbours of a block are seen on its date, and how many bring a history only."""
    if n_dates == 1:
        return _SAME_DATE_IN_IMAGE, 0
    # Where few sites are seen on any one date, those at a distance have little to add.
    return round(_SAME_DATE * np.clip(density / _DENSE, 0.4, 1)), _HISTORY_ONLY


@dataclass
class Sweep:
    """Local kriging of the zero-mean `curves`, (N, T), which are NaN in the gaps."""

    kernel: CubeKernel
    noise: Tensor
    search: NeighbourSearch
    points: Tensor  # (N, d)
    times: Tensor  # (T,)
    curves: Tensor
    covariate: Tensor  # (N, T): the last site column, as seen from each date
    offset_variance: Tensor  # (T,)
    # These describe the whole cube, of which the curves may be a tile.
    density: float  # the share of the dates on which a site is seen, if it ever is
    busy: NDArray[np.bool_]  # (T,): the dates with data

    def __post_init__(self) -> None:
        self._observed = self.curves.isfinite().cpu().numpy()
        self._seen = np.flatnonzero(self._observed.any(axis=1))
        self._n_same_date, self._n_history_only = (
            min(count, max(len(self._seen), 1))
            for count in neighbour_counts(len(self.times), self.density)
        )

    def predict(self, wanted: NDArray[np.bool_]) -> Iterator[tuple[Predicted, Tensor]]:
        """Predict the `wanted` cells, (N, T): batches, each with its `local_roughness`."""
        self._precision = Precision(self.curves.dtype, large=wanted.sum() >= _MANY_GAPS)
        # Where targets outnumber the observed sites around them, more can share their neighbours.
        crowding = wanted.sum(axis=0).max() / max(len(self._seen), 1)
        size = int(np.clip(BLOCK_SIZE * crowding, BLOCK_SIZE, _MAX_BLOCK_SIZE))
        size = min(size if self._n_history_only else _MAX_BLOCK_SIZE, wanted.sum(axis=0).max())
        for dates, window in self._windows(np.flatnonzero(wanted.any(axis=0))):
            each_date = [
                self._blocks(date, np.flatnonzero(wanted[:, date]), size) for date in dates
            ]
            blocks = Blocks(*map(np.concatenate, zip(*each_date, strict=True)))
            # Blocks at one place share sites from date to date, and so the work on their histories.
            order = np.argsort(self.search.position[blocks.targets[:, 0]], kind="stable")
            for tile in np.array_split(order, -(-len(order) // _BLOCKS_PER_TILE)):
                some = Blocks(*(part[tile] for part in blocks))
                yield from self._predict_tile(self._with_histories(some), window)

    def _windows(self, dates: Indices) -> Iterator[tuple[Indices, Indices]]:
        """Groups of `dates`, each with the window of the dates most correlated with it."""
        width = int(np.clip(_OBSERVATIONS_PER_HISTORY / self.density, *_WINDOW_LIMITS))
        if len(self.times) <= width:
            yield dates, np.arange(len(self.times))
            return
        for first in np.unique(dates // (width // 3)) * (width // 3):
            group = np.arange(first, min(first + width // 3, len(self.times)))
            covariance = self.kernel.in_time(self.times[group], self.times)
            closeness = covariance.sum(0).amax(0).cpu().numpy()
            closeness[~self.busy] = -np.inf
            closeness[group] = np.inf
            yield np.intersect1d(dates, group), np.sort(np.argsort(-closeness)[:width])

    def _blocks(self, date: int, targets: Indices, size: int) -> Blocks:
        blocks, clear = self.search.blocks(targets, size), np.flatnonzero(self._observed[:, date])
        neighbours = self.search.at_all_scales(blocks, clear, self._n_same_date)
        return Blocks(np.full(len(blocks), date), blocks, neighbours)

    def _with_histories(self, tile: Blocks) -> Blocks:
        """Add the neighbours that bring a history only. All dates share one search for them."""
        if not self._n_history_only:
            return tile
        _, targets, taken = tile
        others = self.search.nearest(targets, self._seen, self._n_history_only, taken)
        return tile._replace(neighbours=np.hstack([taken, others]))

    def _predict_tile(self, tile: Blocks, window: Indices) -> Iterator[tuple[Predicted, Tensor]]:
        sites, site_rows = np.unique(tile.neighbours, return_inverse=True)
        dates, date_rows = np.unique(np.searchsorted(window, tile.date), return_inverse=True)
        in_time = self.kernel.in_time(self.times[window])
        curves = self.curves[self._tensor(sites)[:, None], self._tensor(window)]
        curves[self._tensor(sites < 0)] = torch.nan
        weights = self._history_weights(in_time, curves.isfinite(), self._tensor(dates))
        zero_filled = curves.nan_to_num()

        columns = (*tile, site_rows, date_rows, dates[date_rows])
        at_once = -(-_ENTRIES_AT_ONCE // tile.neighbours.shape[1] ** 2)
        batches = (self._tensor(column).split(at_once) for column in columns)
        for date, targets, neighbours, rows, date_row, in_window in zip(*batches, strict=True):
            values = curves[rows[:, : self._n_same_date], in_window[:, None]]
            data = Neighbours(values, zero_filled[rows], weights[rows, date_row[:, None]])
            sources, goals = self._inputs(neighbours, date), self._inputs(targets, date)
            mean, variance, innovations = self._krige(
                sources, goals, in_time, in_window, self.offset_variance[date], data
            )
            distances = torch.cdist(goals[..., :-1], sources[:, : self._n_same_date, :-1])
            distances.masked_fill_(values.isnan()[:, None], torch.inf)
            results = targets, date[:, None].expand_as(targets), mean, variance + self.noise
            real = targets >= 0
            roughness = local_roughness(innovations, distances)
            yield Predicted(*(result[real] for result in results)), roughness[real]

    def _krige(
        self,
        sources: Tensor,
        goals: Tensor,
        in_time: Tensor,
        date: Tensor,
        offset_variance: Tensor,
        data: Neighbours,
    ) -> list[Tensor]:
        """`krige` in the working precision, with results in that of the curves."""

        def attempt(dtype: torch.dtype) -> list[Tensor]:
            in_space = self.kernel.in_space(sources, torch.cat([sources, goals], dim=1), dtype)
            b, noise, offset, *rest = (
                x.to(dtype) for x in (in_time, self.noise, offset_variance, *data)
            )
            results = krige(in_space, b, noise, date, offset, Neighbours(*rest))
            return [result.to(self.curves.dtype) for result in results]

        return self._precision.run(attempt)

    def _history_weights(self, in_time: Tensor, observed: Tensor, dates: Tensor) -> Tensor:
        covariance = in_time.sum(0)
        covariance.diagonal().add_(self.noise)
        # Any weights give a valid predictor with an exact variance, so float32 loses nothing.
        weights = covariance.new_empty(
            len(observed), len(dates), len(covariance), dtype=torch.float32
        )
        for rows in observed.sum(1).argsort(stable=True).split(_SITES_AT_ONCE):
            some = history_weights(covariance, observed[rows], dates).float()
            weights[rows] = torch.nn.functional.hardshrink(some, _NEGLIGIBLE)
        return weights

    def _inputs(self, sites: Tensor, date: Tensor) -> Tensor:
        return torch.cat([self.points[sites], self.covariate[sites, date[:, None], None]], dim=-1)

    def _tensor(self, array: NDArray) -> Tensor:
        return torch.as_tensor(array, device=self.curves.device)
