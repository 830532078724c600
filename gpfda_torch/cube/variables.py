"""Several variables in one cube: the sites are repeated, and a site column holds the index."""

import numpy as np
from numpy.typing import NDArray

from gpfda_torch.support.neighbours import Indices, NeighbourSearch, _first_distinct

_COLLOCATED_SHARE = 3  # one in so many neighbours is for other variables at the targets' places


def sites_by_place(points: NDArray) -> tuple[NDArray, Indices, Indices]:
    """The P distinct `points`, the place of each site, (N,), and the sites there, (P, V), or -1."""
    places, place, counts = np.unique(points, axis=0, return_inverse=True, return_counts=True)
    place = place.ravel()
    order = np.argsort(place, kind="stable")
    slot = np.arange(len(place)) - (counts.cumsum() - counts)[place[order]]
    members = np.full((len(places), counts.max()), -1)
    members[place[order], slot] = order
    return places, place, members


class CollocatedSearch(NeighbourSearch):
    """Neighbours for cokriging, among (N, d) `points` that are equal for the sites of one place.

    A block holds one `variable`, (N,). It is conditioned on the other variables at its own places,
    on its own variable at all scales, and on the other variables at the nearest of those places.
    By distance alone, a variable that is seen under another's cloud would crowd out that cloud's
    rim, and still leave most targets without the reading at their own place.
    """

    def __init__(self, points: NDArray, variable: Indices) -> None:
        _, self._place, self._members = sites_by_place(points)
        self._variable = variable
        apart = 2 * np.linalg.norm(np.ptp(points, axis=0)) + 1
        super().__init__(np.column_stack([points, apart * variable]))

    def blocks(self, targets: Indices, size: int) -> Indices:
        """Blocks so small that the other variables at all their places fit among the neighbours."""
        few = min(size, max(2, size // (2 * max(1, self._members.shape[1] - 1))))
        variable, blocks = self._variable[targets], super().blocks
        rows = np.vstack([blocks(targets[variable == v], few) for v in np.unique(variable)])
        return np.pad(rows, ((0, 0), (0, size - few)), constant_values=-1)

    def at_all_scales(
        self, blocks: Indices, pool: Indices, count: int, reserved: int = 0
    ) -> Indices:
        usable = np.zeros(len(self.points) + 1, dtype=bool)  # the last stands for padding
        usable[pool] = True
        found = np.full((len(blocks), count), -1)
        variable, share = self._variable[blocks[:, 0]], max(1, count // _COLLOCATED_SHARE)
        for v in np.unique(variable):
            own = blocks[variable == v]
            own = own[:, : (own >= 0).sum(axis=1).max()]
            same, other = pool[self._variable[pool] == v], pool[self._variable[pool] != v]
            first = super().at_all_scales(own, same, share, reserved // _COLLOCATED_SHARE)[:, ::-1]
            # What is left goes to both in turn, so nothing is lost where all share their gaps.
            more = [super().at_all_scales(own, same, count, reserved)[:, ::-1]]
            more.append(self._at_places(np.hstack([first, more[0]]), usable)[:, :count])
            level = self.points[np.where(own >= 0, own, own[:, :1])]
            candidates = [own, self._at_places(own, usable), first, np.dstack(more)]
            candidates.append(self.around(level, other, count))
            sites = np.hstack([part.reshape(len(own), -1) for part in candidates])
            sites = np.where(usable[sites], sites, -1)
            found[variable == v] = _first_distinct(sites, count, sites[:, :0])
        return found

    def _at_places(self, sites: Indices, usable: NDArray[np.bool_]) -> Indices:
        """The `usable` sites of other variables at the places of `sites`, (B, n), in order."""
        there = self._members[self._place[sites]]
        kept = usable[there] & (sites >= 0)[..., None] & (there != sites[..., None])
        there = np.where(kept, there, -1).reshape(len(sites), -1)
        return _first_distinct(there, there.shape[1], there[:, :0])
