"""Splitting the gaps of a cube into blocks, and choosing the sites on which each is conditioned."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpfda_torch.inference.neighbours import Indices, NeighbourSearch
from gpfda_torch.models.cube.workers import Map

_MAX_BLOCK_SIZE = 256
_DENSE = 0.3  # share of the dates on which a site is seen
_BLOCKS_AT_ONCE = 2**14


class Sizes(NamedTuple):
    """How many sites of each kind a block has. A neighbour always brings its history."""

    same_date: int  # observed on the block's date
    other_dates: int  # near the block, and there for their histories alone
    targets: int
    shared: int  # of the targets, that bring their histories

    @property
    def neighbours(self) -> int:
        """The sites on which all targets are conditioned."""
        return self.same_date + self.other_dates + self.shared


_IMAGE = Sizes(512, 0, _MAX_BLOCK_SIZE, 0)
_FAMILIAR = Sizes(48, 8, 40, 40)
_UNFAMILIAR = Sizes(64, 16, 48, 48)  # such targets lean on the histories of other sites


class Blocks(NamedTuple):
    """B blocks, as sites padded with -1."""

    date: Indices  # (B,)
    sites: Indices  # (B, C): those observed on the date, those from other dates, then the targets


def usual_sizes(n_dates: int, density: float, familiar: bool) -> Sizes:
    """For sites seen on a share `density` of the dates. `familiar` targets all have a history."""
    if n_dates == 1:
        return _IMAGE
    sizes = _FAMILIAR if familiar else _UNFAMILIAR
    # Where few sites are seen on any one date, those at a distance have little to add.
    return sizes._replace(same_date=round(sizes.same_date * np.clip(density / _DENSE, 0.4, 1)))


class BlockFinder:
    """Blocks for the `wanted` cells, (N, T), with neighbours among the `observed` ones."""

    def __init__(
        self,
        search: NeighbourSearch,
        observed: NDArray[np.bool_],
        wanted: NDArray[np.bool_],
        sizes: Sizes,
        familiar: bool,
    ) -> None:
        self._search, self._familiar = search, familiar
        self._observed, self._wanted = observed.T.copy(), wanted.T.copy()
        self._unseen = ~self._observed.any(axis=0)
        self._seen = np.flatnonzero(~self._unseen)
        n_seen, most_wanted = max(len(self._seen), 1), int(self._wanted.sum(axis=1).max())
        # Where targets outnumber the observed sites around them, more can share their neighbours.
        targets = np.clip(sizes.targets * most_wanted // n_seen, sizes.targets, _MAX_BLOCK_SIZE)
        targets = min(int(targets), most_wanted)
        # Sites nearby make up for targets that were never seen.
        cells = self._wanted.sum(axis=0)
        shared = min(sizes.shared, -(-targets * int(cells[self._seen].sum()) // int(cells.sum())))
        other_dates = sizes.other_dates + sizes.shared - shared
        self.sizes = Sizes(min(sizes.same_date, n_seen), min(other_dates, n_seen), targets, shared)

    def on(self, dates: Indices, each: Map) -> Blocks:
        """The blocks of some dates, in an order in which nearby ones follow each other."""
        date, targets, same_date = map(np.concatenate, zip(*each(self._on, dates), strict=True))
        sites = np.hstack([same_date, targets])
        if self.sizes.other_dates:
            parts = np.array_split(sites, -(-len(sites) // _BLOCKS_AT_ONCE))
            sites = np.hstack([same_date, np.vstack(list(each(self._others, parts))), targets])
        order = np.argsort(self._search.position[targets[:, 0]], kind="stable")
        return Blocks(date[order], sites[order])

    def _on(self, date: int) -> tuple[Indices, Indices, Indices]:
        search, clear = self._search, np.flatnonzero(self._observed[date])
        targets = search.blocks(np.flatnonzero(self._wanted[date]), self.sizes.targets)
        targets = search.spread(targets, self._unseen)
        same_date = search.at_all_scales(targets, clear, self.sizes.same_date)
        return np.full(len(targets), date), targets, same_date

    def _others(self, taken: Indices) -> Indices:
        find = self._search.loosely_around if self._familiar else self._search.nearest
        return find(taken[:, -self.sizes.targets :], self._seen, self.sizes.other_dates, taken)
