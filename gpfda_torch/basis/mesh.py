"""Triangles that tile a polygon exactly: a Delaunay mesh, refined until it has every edge."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import Delaunay, KDTree

from gpfda_torch.basis.polygon import Polygon

_MOST_ROUNDS, _MOST_ADDED = 40, 20_000

# With these far corners no part of the boundary is on the convex hull, where points in a line
# would give flat triangles.
_FRAME = np.array([[-2.0, -2.0], [3.0, -2.0], [3.0, 3.0], [-2.0, 3.0]])


def spacing_for(polygon: Polygon, nodes: int) -> float:
    """The edge length h that gives about this many nodes: area / (√3 h² / 2) + perimeter / 2h."""
    edges = np.concatenate([ring - np.roll(ring, 1, axis=0) for ring in polygon.rings])
    rim, bulk = np.linalg.norm(edges, axis=1).sum() / 2, polygon.area * 2 / math.sqrt(3)
    return (rim + math.sqrt(rim**2 + 4 * nodes * bulk)) / (2 * nodes)


def triangulate(polygon: Polygon, spacing: float) -> tuple[NDArray, NDArray]:
    """Nodes, (N, 2), about `spacing` apart, and triangles of them, (F, 3), anticlockwise.

    >>> ell = Polygon.of(np.array([[0, 0], [2, 0], [2, 1], [1, 1], [1, 2], [0, 2]]))
    >>> [len(part) for part in triangulate(ell, spacing=1.0)]
    [6, 4]
    """
    rim, segments, is_corner = _outline(polygon, spacing)
    inner = _lattice(polygon, spacing, rim[segments])
    most = len(rim) + _MOST_ADDED
    for _ in range(_MOST_ROUNDS):
        points = np.concatenate([rim, inner, _FRAME])
        triangles = Delaunay(points).simplices.astype(np.int64)
        edges = np.stack([triangles, np.roll(triangles, 1, axis=1)], axis=-1).reshape(-1, 2)
        lost = ~np.isin(np.sort(segments) @ [len(points), 1], np.sort(edges) @ [len(points), 1])
        if not lost.any():
            triangles = triangles[polygon.contains(points[triangles].mean(1))]
            used, renumbered = np.unique(triangles, return_inverse=True)
            return points[used], renumbered.reshape(-1, 3)
        split, new = segments[lost], len(rim) + np.arange(lost.sum())
        halves = [np.column_stack([split[:, side], new]) for side in (0, 1)]
        rim = np.concatenate([rim, _split_points(rim[split], is_corner[split])])
        is_corner = np.concatenate([is_corner, np.zeros(len(new), dtype=bool)])
        segments = np.concatenate([segments[~lost], *halves])
        if len(rim) > most:
            break
    x, y = polygon.origin + polygon.size * rim[-1]
    raise ValueError(
        f"The domain cannot be meshed: its outlines all but touch near ({x:.7g}, {y:.7g}). "
        "Simplify them there."
    )


def _outline(polygon: Polygon, spacing: float) -> tuple[NDArray, NDArray, NDArray]:
    """Points along all rings, (B, 2), the pairs that are joined, and which points are vertices."""
    points, segments, is_corner, total = [], [], [], 0
    for ring in polygon.rings:
        steps = np.roll(ring, -1, axis=0) - ring
        pieces = np.ceil(np.linalg.norm(steps, axis=1) / spacing).astype(int)
        edge = np.repeat(np.arange(len(ring)), pieces)
        share = np.concatenate([np.arange(count) / count for count in pieces])
        index, total = total + np.arange(len(edge)), total + len(edge)
        points.append(ring[edge] + share[:, None] * steps[edge])
        segments.append(np.column_stack([index, np.roll(index, -1)]))
        is_corner.append(share == 0)
    return np.concatenate(points), np.concatenate(segments), np.concatenate(is_corner)


def _lattice(polygon: Polygon, spacing: float, segments: NDArray) -> NDArray:
    """Corners of equilateral triangles, inside and clear of the boundary `segments`, (B, 2, 2)."""
    width, height = polygon.rings[0].max(0)
    across, up = np.arange(0, width, spacing), np.arange(0, height, spacing * math.sqrt(3) / 2)
    x = across + spacing / 2 * (np.arange(len(up)) % 2)[:, None]
    points = np.column_stack([x.ravel(), up.repeat(len(across))])
    points = points[polygon.contains(points)]
    clearance, _ = KDTree(np.concatenate([segments[:, 0], segments.mean(1)])).query(points)
    return points[clearance > 0.55 * spacing]


def _split_points(ends: NDArray, is_corner: NDArray) -> NDArray:
    """Where to split segments, (S, 2, 2): near the middle, but a power of two from a lone corner.

    Plain halving can go on for ever in a sharp corner, as each side in turn upsets the other.
    Points at equal distances from the corner leave each other alone.
    """
    step = ends[:, 1] - ends[:, 0]
    length = np.linalg.norm(step, axis=1)
    share = 2 ** np.round(np.log2(length / 2)) / length
    share = np.where(is_corner[:, 0], share, 1 - share)
    return ends[:, 0] + np.where(is_corner.sum(1) == 1, share, 0.5)[:, None] * step
