"""A polygon with holes, checked and put in a form that does not depend on how it was written."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

# As a share of the polygon's size: vertices this close are one, and sites this close are inside.
TOLERANCE = 1e-6

# On a grid this fine the cross products below are exact, and a change of units moves no vertex.
_GRID = 2.0**24


@dataclass(frozen=True, eq=False)
class Polygon:
    """The boundary and then the holes, each (V, 2), in the coordinates (p - origin) / size.

    >>> square = Polygon.of(np.array([[0, 0], [0, 4], [4, 4], [4, 0], [0, 0]]))
    >>> square.size, square.area, len(square.rings[0])
    (4.0, 1.0, 4)
    """

    rings: tuple[NDArray, ...]
    origin: NDArray
    size: float

    @classmethod
    def of(cls, boundary: NDArray, holes: Sequence[NDArray] = ()) -> "Polygon":
        """From vertices in order, either way round. Raises `ValueError` unless it is a domain."""
        given = {"boundary": boundary} | {f"holes[{k}]": hole for k, hole in enumerate(holes)}
        for name, ring in given.items():
            if ring.ndim != 2 or ring.shape[1] != 2 or len(ring) < 3:
                raise ValueError(
                    f"{name} must have shape (V, 2) with at least 3 vertices, not {ring.shape}."
                    + ("" if name == "boundary" else " holes is a list of such arrays.")
                )
            if not np.isfinite(ring).all():
                raise ValueError(f"{name} must be finite, but holds {ring[~np.isfinite(ring)][0]}.")
        origin, size = boundary.min(0), float(np.ptp(boundary, axis=0).max()) or 1.0
        rings = [_canonical(name, (ring - origin) / size) for name, ring in given.items()]
        _check_layout(list(given), rings, origin, size)
        return cls((rings[0], *sorted(rings[1:], key=lambda ring: tuple(ring[0]))), origin, size)

    @property
    def area(self) -> float:
        return _area(self.rings[0]) - sum(map(_area, self.rings[1:]))

    def contains(self, points: NDArray) -> NDArray:
        """Which of `points`, (n, 2) in the coordinates of `rings`, are inside."""
        return np.logical_xor.reduce([encloses(ring, points) for ring in self.rings])


def encloses(ring: NDArray, points: NDArray) -> NDArray:
    """Which of `points`, (n, 2), are within `ring`: a ray from them crosses it an odd number."""
    inside = np.zeros(len(points), dtype=bool)
    for start, end in zip(ring, np.roll(ring, -1, axis=0), strict=True):
        spans = (start[1] > points[:, 1]) != (end[1] > points[:, 1])
        inside ^= spans & ((_turn(start, end, points) > 0) == (end[1] > start[1]))
    return inside


def _canonical(name: str, ring: NDArray) -> NDArray:
    """Without repeated vertices, anticlockwise, and from the leftmost vertex."""
    ring = np.round(ring * _GRID) / _GRID
    ring = ring[np.linalg.norm(ring - np.roll(ring, 1, axis=0), axis=1) > TOLERANCE]
    if len(ring) < 3 or np.linalg.svd(ring - ring.mean(0), compute_uv=False)[1] < TOLERANCE:
        raise ValueError(f"{name} encloses no area: its vertices lie on one line.")
    ring = ring if _area(ring) > 0 else ring[::-1]
    return np.roll(ring, -np.lexsort(ring.T[::-1])[0], axis=0)


def _check_layout(names: list[str], rings: list[NDArray], origin: NDArray, size: float) -> None:
    owner = np.repeat(np.arange(len(rings)), [len(ring) for ring in rings])
    starts = np.concatenate(rings)
    following = np.concatenate([np.roll(np.flatnonzero(owner == k), -1) for k in range(len(rings))])
    ends = starts[following]
    for edge, (start, end) in enumerate(zip(starts, ends, strict=True)):
        others = np.flatnonzero(_meet(start, end, starts, ends))
        others = others[(others > edge) & (others != following[edge]) & (following[others] != edge)]
        if len(others):
            first, second = names[owner[edge]], names[owner[others[0]]]
            here, there = ("({:.7g}, {:.7g})".format(*(origin + size * p)) for p in (start, end))
            raise ValueError(
                f"{first} crosses or touches {'itself' if first == second else second}, on the "
                f"edge between {here} and {there}. List vertices in order along each outline, "
                "and keep outlines apart."
            )
    corners = np.array([ring[0] for ring in rings])
    for k, ring in enumerate(rings):
        misplaced = encloses(ring, corners) == (k > 0)
        misplaced[[0, k]] = False
        if misplaced.any():
            place = f"inside {names[k]}" if k else "outside the boundary"
            raise ValueError(f"{names[misplaced.argmax()]} lies {place}.")


def _meet(start: NDArray, end: NDArray, starts: NDArray, ends: NDArray) -> NDArray:
    """Which of several segments share a point with the one from `start` to `end`."""
    low = np.maximum(np.minimum(start, end), np.minimum(starts, ends))
    high = np.minimum(np.maximum(start, end), np.maximum(starts, ends))
    return (
        (low <= high).all(1)
        & (_turn(start, end, starts) * _turn(start, end, ends) <= 0)
        & (_turn(starts, ends, start) * _turn(starts, ends, end) <= 0)
    )


def _turn(start: NDArray, end: NDArray, point: NDArray) -> NDArray:
    """Twice the area of the triangle, positive if `point` is to the left of the segment."""
    along, out = end - start, point - start
    return along[..., 0] * out[..., 1] - along[..., 1] * out[..., 0]


def _area(ring: NDArray) -> float:
    return float(_turn(ring[0], ring[:-1], ring[1:]).sum() / 2)
