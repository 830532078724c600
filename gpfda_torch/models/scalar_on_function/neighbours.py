"""A few gaps in dense curves, filled by regression on the nearest points of the same curve."""

import torch
from torch import Tensor

from gpfda_torch.basis.smoothing import INFLATION
from gpfda_torch.support.memory import batch_size

_NEIGHBOURS = 12
_LEAST_POINTS = 30  # shorter curves have few components, so their PACE is quick
_MOST_MISSING = 0.2  # of a curve: in longer gaps, the nearest points are not enough
_LEAST_CURVES = 15  # that are observed at a gap and at all its neighbours
_MOST_CURVES = 1000
_RIDGES = -12.0, 1.0, 14  # powers of ten, as shares of the largest eigenvalue
_ENTRIES_AT_ONCE = 2**21


def filled_from_neighbours(grid: Tensor, training: Tensor, curves: Tensor) -> Tensor:
    """`curves`, (C, T), with NaN left only where the `training` curves, (N, T), cannot help.

    Each gap has its own ridge regression among the training curves, with a penalty chosen by GCV.
    """
    if len(grid) < _LEAST_POINTS:
        return curves
    gaps, filled = curves.isnan(), curves.clone()
    rows, columns = (gaps & (gaps.sum(1, keepdim=True) <= _MOST_MISSING * len(grid))).nonzero().mT
    training = training[:: (len(training) - 1) // _MOST_CURVES + 1]
    each = max(len(training) * _NEIGHBOURS, len(grid))
    step = batch_size(_ENTRIES_AT_ONCE, grid.device) // each + 1
    for first in range(0, len(rows), step):
        row, column = rows[first : first + step], columns[first : first + step]
        distances = (grid - grid[column, None]).abs().masked_fill(gaps[row], torch.inf)
        nearest = _nearest(distances)
        table = training.mT[torch.cat([column[:, None], nearest], dim=1)]
        filled[row, column] = _regressed(table, curves[row[:, None], nearest])
    return filled


def _nearest(distances: Tensor) -> Tensor:
    # Rounded, so that the units of time do not decide between two points that are equally far.
    unit = distances.nan_to_num(posinf=0).amax(1, keepdim=True)
    return (distances / unit).round(decimals=6).argsort(dim=1, stable=True)[:, :_NEIGHBOURS]


def _regressed(table: Tensor, known: Tensor) -> Tensor:
    """Predict the first row of each table, (G, 1 + k, N), where the rest are `known`, (G, k)."""
    whole = ~table.isnan().any(1, keepdim=True)
    counts = whole.sum(2)
    means = table.where(whole, 0).sum(2) / counts.clamp_min(1)
    centred = (table - means[..., None]).where(whole, 0)
    products = centred @ centred.mT
    values, vectors = torch.linalg.eigh(products[:, 1:, 1:])
    cross, new = (torch.stack([products[:, 0, 1:], known - means[:, 1:]], 1) @ vectors).unbind(1)

    values, largest = values.clamp_min(0)[:, None], values[:, -1:, None]
    ridges = torch.logspace(*_RIDGES, dtype=table.dtype, device=table.device)[:, None]
    inverse = 1 / (values + ridges * largest.where(largest > 0, 1))  # (G, ridges, k)
    kept = values * inverse
    squares = products[:, :1, 0] - (cross[:, None].square() * inverse * (2 - kept)).sum(2)
    best = (squares / (counts - 1 - INFLATION * kept.sum(2)).clamp_min(1e-3).square()).argmin(1)
    predictions = (inverse * (cross * new)[:, None]).sum(2).gather(1, best[:, None])
    return (means[:, :1] + predictions).where(counts >= _LEAST_CURVES, torch.nan)[:, 0]
