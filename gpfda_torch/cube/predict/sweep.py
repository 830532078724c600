"""Working through all the gaps of a cube, a block at a time and in bounded memory."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from gpfda_torch.cube.core.indexing import rows_of
from gpfda_torch.cube.core.kernel import CubeKernel
from gpfda_torch.cube.core.matern import matern
from gpfda_torch.cube.core.precision import Precision
from gpfda_torch.cube.predict.blocks import (
    BlockFinder,
    GapBlocks,
    Sizes,
    by_surroundings,
    usual_sizes,
)
from gpfda_torch.cube.predict.history import history_weights
from gpfda_torch.cube.predict.kriging import Neighbours, krige, local_roughness
from gpfda_torch.cube.predict.workers import Map, workers
from gpfda_torch.support.neighbours import Indices, NeighbourSearch

_OBSERVATIONS_PER_HISTORY = 24
_WINDOW_LIMITS = 32, 128
_BLOCKS_PER_TILE = 2048
_ENTRIES_AT_ONCE = 2**19  # of the neighbours' correlations; more would leave the cache
_FEWEST_AT_ONCE = 3  # blocks, however large
_WEIGHTS_AT_ONCE = 2**18
_NEGLIGIBLE = 1e-9  # a weight whose products would be slow denormals in float32
_MANY_GAPS = 4000  # from which float32 and threads are tried


class Predicted(NamedTuple):
    """Predictions at n cells."""

    sites: Tensor
    dates: Tensor
    mean: Tensor
    variance: Tensor  # of a measurement


class _Tile(NamedTuple):
    """What nearby blocks share: n sites, in a window of W dates of which D are predicted."""

    sizes: Sizes
    large: bool
    roots: Tensor  # of the spatial ranges
    in_time: Tensor  # (J, W, W)
    curves: Tensor  # (n, W), NaN in the gaps
    zero_filled: Tensor  # (n, W)
    dates: Tensor  # (D,), within the window
    weights: Tensor  # (n, D, W): of the histories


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
    familiar: bool  # whether every target has a history

    def predict(self, wanted: NDArray[np.bool_]) -> Iterator[tuple[Predicted, Tensor]]:
        """Predict the `wanted` cells, (N, T): batches, each with its `local_roughness`."""
        sizes = usual_sizes(len(self.times), self.density, self.familiar)
        observed = ~self.curves.isnan().cpu().numpy()
        large = bool(np.count_nonzero(wanted) >= _MANY_GAPS)
        with workers(self.curves.device, large) as each:
            for cells, own_sizes in by_surroundings(self.search, observed, wanted, sizes):
                finder = BlockFinder(self.search, observed, cells, own_sizes)
                for dates, window in self._windows(np.flatnonzero(cells.any(axis=0))):
                    for blocks in _tiles(finder.on(dates, each)):
                        yield self._predict_tile(blocks, window, finder.sizes, large, each)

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

    def _predict_tile(
        self, blocks: GapBlocks, window: Indices, sizes: Sizes, large: bool, each: Map
    ) -> tuple[Predicted, Tensor]:
        used = np.zeros(len(self.curves) + 1, dtype=bool)  # the last stands for padding
        neighbours = blocks.sites[:, : sizes.neighbours]
        used[neighbours] = used[-1] = True
        sites, rows = self._tensor(np.flatnonzero(used[:-1])), (used.cumsum() - 1)[neighbours]
        curves = rows_of(self.curves, sites)[:, self._tensor(window)]
        curves = torch.nn.functional.pad(curves, (0, 0, 0, 1), value=torch.nan)
        in_window, date_rows = np.unique(np.searchsorted(window, blocks.date), return_inverse=True)
        in_time, dates = self.kernel.in_time(self.times[window]), self._tensor(in_window)
        weights = self._history_weights(in_time, ~curves.isnan(), dates, each)
        roots = self.kernel.roots
        tile = _Tile(sizes, large, roots, in_time, curves, curves.nan_to_num(), dates, weights)

        at_once = max(
            _ENTRIES_AT_ONCE // (sizes.neighbours * blocks.sites.shape[1]), _FEWEST_AT_ONCE
        )
        batches = (self._tensor(column).split(at_once) for column in (*blocks, date_rows, rows))
        results = torch.cat(list(each(partial(self._predict_batch, tile), *batches)), dim=1)
        targets = blocks.sites[:, -sizes.targets :]
        real = targets >= 0
        mean, variance, roughness = results[:, self._tensor(real)].to(curves)
        cells = map(self._tensor, (targets[real], blocks.date.repeat(real.sum(axis=1))))
        return Predicted(next(cells), next(cells), mean, variance + self.noise), roughness

    def _predict_batch(
        self, tile: _Tile, date: Tensor, sites: Tensor, date_row: Tensor, rows: Tensor
    ) -> Tensor:
        """The mean, latent variance and roughness, (3, B, b). The rows are those of the tile."""
        m, n_targets, in_window = tile.sizes.same_date, tile.sizes.targets, tile.dates[date_row]
        places = rows_of(self.points, sites.clamp(min=0))
        inputs = torch.cat([places, self.covariate[sites, date[:, None], None]], dim=-1)
        sources = inputs if rows.shape == sites.shape else inputs[:, : rows.size(1)]
        neighbours = Neighbours(
            values=tile.curves[rows[:, :m], in_window[:, None]],
            curves=rows_of(tile.zero_filled, rows),
            history=rows_of(tile.weights.flatten(0, 1), rows * len(tile.dates) + date_row[:, None]),
            is_target=sites[:, m : rows.size(1), None] == sites[:, None, -n_targets:],
            offset_variance=self.offset_variance[date],
        )

        def attempt(dtype: torch.dtype) -> Tensor:
            in_space = matern(sources, inputs, tile.roots, dtype)
            in_time, noise, *data = (x.to(dtype) for x in (tile.in_time, self.noise, *neighbours))
            *results, innovations = krige(in_space, in_time, noise, in_window, Neighbours(*data))
            near = (places - places[:, -n_targets, None]).to(dtype)
            distances = torch.cdist(near[:, -n_targets:], near[:, :m])
            distances += torch.where(neighbours.values.isnan(), torch.inf, 0).to(dtype)[:, None]
            return torch.stack([*results, local_roughness(innovations, distances)])

        return Precision(self.curves.dtype, tile.large).run(attempt)

    def _history_weights(
        self, in_time: Tensor, observed: Tensor, dates: Tensor, each: Map
    ) -> Tensor:
        covariance = in_time.sum(0)
        covariance.diagonal().add_(self.noise)
        # Any weights give a valid predictor with an exact variance, so float32 loses nothing.
        shape = len(observed), len(dates), len(covariance)
        if len(covariance) == 1:
            return covariance.new_zeros(shape)
        weights = covariance.new_empty(shape, dtype=torch.float32)

        def find(rows: Tensor) -> None:
            some = history_weights(covariance, observed[rows], dates).float()
            weights.index_copy_(0, rows, torch.nn.functional.hardshrink(some, _NEGLIGIBLE))

        at_once = -(-_WEIGHTS_AT_ONCE // (len(covariance) * max(len(dates), len(covariance) // 2)))
        list(each(find, observed.sum(1).argsort(stable=True).split(at_once)))
        return weights

    def _tensor(self, array: NDArray) -> Tensor:
        return torch.as_tensor(array, device=self.curves.device)


def _tiles(blocks: GapBlocks) -> Iterator[GapBlocks]:
    """GapBlocks at one place share sites from date to date, and so the work on their histories."""
    count = -(-len(blocks.date) // _BLOCKS_PER_TILE)
    return map(GapBlocks, *(np.array_split(part, count) for part in blocks))
