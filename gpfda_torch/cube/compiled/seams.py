"""The twins of `predict.guests.choose_guests`, and of the blending in `predict.seams`."""

import math

import numpy as np
from numpy.typing import NDArray

from gpfda_torch.cube.compiled.jit import kernel
from gpfda_torch.support.neighbours import Indices, NeighbourSearch


def choose_guests(
    search: NeighbourSearch, adjacent: NDArray, blocks: Indices, count: int, most: int
) -> Indices:
    """Up to `count` guests for each of the `blocks`, from at most so many candidates."""
    owner, guests = np.full(len(search.points), -1), np.full((len(blocks), count), -1)
    work = np.empty(blocks.shape[1] * adjacent.shape[1], np.intp), np.empty(most)
    _choose(search.points, search.position, adjacent, blocks, owner, owner.copy(), *work, guests)
    return guests


@kernel
def _choose(
    points: NDArray,
    position: NDArray,
    adjacent: NDArray,
    blocks: NDArray,
    owner: NDArray,
    asked_by: NDArray,
    candidates: NDArray,
    apart: NDArray,
    guests: NDArray,
) -> None:
    for block in range(len(blocks)):
        for site in blocks[block]:
            if site >= 0:
                owner[site] = block
    for block in range(len(blocks)):
        size = 0
        for own in blocks[block]:
            for k in range(adjacent.shape[1] * (own >= 0)):
                site, slot = adjacent[own, k], size
                if owner[site] >= 0 and owner[site] != block and asked_by[site] != block:
                    while slot > 0 and position[candidates[slot - 1]] > position[site]:
                        candidates[slot] = candidates[slot - 1]
                        slot -= 1
                    candidates[slot], asked_by[site] = site, block
                    size += 1
        kept, best = min(size, len(apart)), 0
        for k in range(size):
            candidates[k * kept // size], apart[k * kept // size] = candidates[k], np.inf
        for number in range(min(guests.shape[1], kept)):
            if not apart[best] > 0:
                break
            guest = guests[block, number] = candidates[best]
            best = 0
            for k in range(kept):
                square = 0.0
                for axis in range(points.shape[1]):
                    step = points[candidates[k], axis] - points[guest, axis]
                    square += step * step
                apart[k] = min(apart[k], square)
                best = k if apart[k] > apart[best] else best


@kernel
def blend(
    points: NDArray,
    targets: NDArray,
    results: NDArray,
    at_owners: NDArray,
    reach: float,
    weights: NDArray,
    out: NDArray,
) -> None:
    """As `seams._blended`, into `out`. The `weights` are scratch, one for each guest."""
    (_, b, width), n_guests, d = out.shape, at_owners.shape[1], points.shape[1]
    for block in range(len(out)):
        sites, own, count, radius = targets[block], results[block], 0, 0.0
        for site in sites[:b]:
            count += site >= 0
        for axis in range(d):
            mean = square = 0.0
            for site in sites[:count]:
                step = points[site, axis] - points[sites[0], axis]
                mean, square = mean + step / count, square + step * step / count
            radius += reach * reach * (square - mean * mean)
        for k in range(count):
            total = 1.0
            for g in range(n_guests):
                square = 0.0
                for axis in range(d):
                    step = points[sites[k], axis] - points[sites[b + g], axis]
                    square += step * step
                root = radius / max(square, 1e-6) * (sites[b + g] >= 0)
                weights[g] = root * root
                total += weights[g]
            for r in range(width):
                out[block, k, r] = own[k, r]
            for g in range(n_guests):
                weight, ours, theirs = weights[g] / (2 * total), own[b + g], at_owners[block, g]
                out[block, k, width - 1] -= weight * (ours[width - 1] - theirs[width - 1])
                if own[k, width - 2] <= ours[width - 2]:
                    weight *= math.sqrt(own[k, width - 2] / max(ours[width - 2], 1e-300))
                for r in range(width - 2):
                    out[block, k, r] -= weight * (ours[r] - theirs[r])
