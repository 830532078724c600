"""Choosing the sites and dates of random patches, so that they show every range."""

import numpy as np
from numpy.typing import NDArray

from gpfda_torch.support.geometry import extent, quick_tree
from gpfda_torch.support.neighbours import Indices

CELLS_PER_PATCH = 256
CELLS_PER_GROUP = 512
_MAX_SITES = 96
_MAX_DATES = 64
_DATES_PER_PATCH = 12  # when every site is seen on every date; more as they are seen less often
_DATES_PER_NETWORK_PATCH = 5
# A patch's dates are drawn from a run this many times their number. The groups cycle through these.
_SPREADS, _NETWORK_SPREADS = (1, 3), (1, 3, 1, 30)


def sample_patches(
    points: NDArray,
    observed: NDArray[np.bool_],
    most_dates: int,
    network: bool,
    n_groups: int,
    rng: np.random.Generator,
) -> tuple[Indices, Indices]:
    """The sites, (G, P, S), and the dates, (G, W), of each group's P patches.

    `points`, (N, d), are in typical steps, `observed` is (N, T), and -1 stands for no site. The
    patches of a `network` hold more sites on fewer dates.
    """
    seen, busy = np.flatnonzero(observed.any(axis=1)), np.flatnonzero(observed.any(axis=0))
    density = observed.sum() / (len(seen) * len(busy))
    usual = _DATES_PER_NETWORK_PATCH if network else _DATES_PER_PATCH
    n_dates = min(most_dates, _MAX_DATES, len(busy), round(usual / density**0.7))
    n_sites = min(_MAX_SITES, len(seen), round(CELLS_PER_PATCH / (n_dates * density)))
    n_patches = round(CELLS_PER_GROUP / min(CELLS_PER_PATCH, n_sites * n_dates * density))
    n_patches = min(n_patches, 8, -(-len(seen) // n_sites))

    # Some groups spread their dates out, so that long lags inform the temporal ranges too.
    spans = np.minimum(
        len(busy), n_dates * np.resize(_NETWORK_SPREADS if network else _SPREADS, n_groups)
    )
    firsts = (rng.integers(len(busy), size=n_groups) - spans // 2).clip(0, len(busy) - spans)
    offsets = np.arange(spans.max())
    order = np.where(offsets < spans[:, None], rng.random((n_groups, len(offsets))), 2).argsort(
        axis=1
    )
    dates = busy[firsts[:, None] + np.sort(order[:, :n_dates], axis=1)]

    counts = observed[seen].sum(axis=1)
    roots = rng.choice(len(seen), n_groups * n_patches, p=counts / counts.sum())
    clusters = _grow_clusters(points[seen], roots, n_sites, rng)
    return np.where(clusters >= 0, seen[clusters], -1).reshape(n_groups, n_patches, -1), dates


def _grow_clusters(points: NDArray, roots: Indices, size: int, rng: np.random.Generator) -> Indices:
    """A cluster of clusters around each root, (n, size), with -1 in place of repeats.

    Each round, every member gains a partner, at distances that shrink from a good part of the
    domain to a single step. So every range is seen, and the short ones most often.
    """
    if size == len(points):
        return np.tile(np.arange(size), (len(roots), 1))
    tree, members = quick_tree(points), roots[:, None]
    log_reach = np.log(max(extent(points) / 3, 2))
    while (count := members.shape[1]) < size:
        parents = members[:, : size - count]
        grown = min(1, np.log(count) / np.log(max(size / 2, 2)))
        length = np.exp(log_reach * rng.uniform(0.6 * (1 - grown), 1 - 0.7 * grown, parents.shape))
        direction = rng.standard_normal((*parents.shape, points.shape[1]))
        direction /= np.linalg.norm(direction, axis=-1, keepdims=True)
        near = tree.query(points[parents] + length[..., None] * direction, min(4, size))[1]
        is_member = (near[..., None] == members[:, None, None, :]).any(axis=-1)
        partners = np.take_along_axis(near, is_member.argmin(axis=-1)[..., None], axis=-1)
        members = np.hstack([members, partners[..., 0]])
    # Sorted, so that a patch that is cut short loses whole clusters and keeps its close pairs.
    members = np.sort(members, axis=1)
    return np.where(np.diff(members, axis=1, prepend=-1) == 0, -1, members)
