"""The twin of `predict.history.find_histories`."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from gpfda_torch.cube.compiled.algebra import ROWS, clear, eliminate, multiply
from gpfda_torch.cube.compiled.jit import as_array, inner, kernel
from gpfda_torch.cube.compiled.simd import (
    GRANULE,
    entry,
    lanes,
    load,
    padded,
    put,
    scratch,
    store,
    total,
    zeros,
)
from gpfda_torch.cube.core.precision import NEGLIGIBLE, in_precision
from gpfda_torch.cube.core.tile import Tile


class _Work(NamedTuple):
    # [K | V | E]: the observed dates' covariance; for each date to be predicted its covariance with
    # them, or a unit vector if it is one of them; and their places in the window.
    joint: NDArray
    covariance: NDArray  # (W, W)
    with_dates: NDArray  # (W, D): its columns for the dates to be predicted
    is_gap: NDArray  # (1, D)
    found: NDArray  # (D, W)
    columns: NDArray  # (R + 1, W): a site's curves, and last the variances of their noise
    seen: NDArray


def find_histories(tile: Tile, covariance: Tensor, noise: Tensor, rows: Tensor) -> None:
    """Enter the `weights` and `histories` of some `rows` of the tile's sites."""
    (_, width, n_columns), dates = tile.curves.shape, as_array(tile.dates)
    given = float(noise), dates, as_array(tile.curves), as_array(tile.excess)
    results = tile.weights.numpy(), tile.histories.numpy()

    def attempt(dtype: type, least: float, rows: NDArray) -> NDArray[np.bool_]:
        work = _Work(
            scratch(dtype, width + ROWS, 3 * (width + GRANULE)),
            scratch(dtype, width, width),
            scratch(dtype, width, len(dates)),
            scratch(dtype, 1, len(dates)),
            scratch(dtype, len(dates), width),
            scratch(dtype, n_columns + 1, width),
            np.empty(width, np.intp),
        )
        work.covariance[:width, :width] = as_array(covariance)
        work.with_dates[:, : len(dates)] = work.covariance[:, dates]
        return _histories(rows, *given, work, least, *results)

    in_precision(attempt, rows.numpy(), tile.large)


@kernel
def _histories(
    rows: NDArray,
    noise: float,
    dates: NDArray,
    curves: NDArray,
    excess: NDArray,
    work: _Work,
    least: float,
    weights: NDArray,
    histories: NDArray,
) -> NDArray[np.bool_]:
    """Which of the `rows` could be done in the precision of the `work`."""
    (_, width, n_columns), done = curves.shape, np.empty(len(rows), np.bool_)
    for number in range(len(rows)):
        site, count = rows[number], 0
        clear(work.columns, n_columns + 1, width)
        for t in range(width):
            if not np.isnan(curves[site, t, 0]):
                work.seen[count] = t
                count += 1
                for r in range(n_columns):
                    work.columns[r, t] = curves[site, t, r]
                work.columns[n_columns, t] = noise + (excess[site, t] if len(excess) else 0.0)
        size = -(-count // ROWS) * ROWS
        right, places = padded(size), padded(size) + padded(len(dates))
        clear(work.joint, size, places + width)
        for i in range(size):
            work.joint[i, i] = (
                1.0 if i >= count else excess[site, work.seen[i]] if len(excess) else 0.0
            )
        for d in range(len(dates)):
            work.is_gap[0, d] = np.isnan(curves[site, dates[d], 0])
        _assemble(work, dates, count, right, places)
        done[number] = eliminate(work.joint, size, places + width, places + width, least)
        multiply(work.found, len(dates), width, work.joint, right, work.joint, places, count)
        _read_off(work, dates, weights[site], histories[site])
    return done


@inner
def _assemble(work: _Work, dates: NDArray, count: int, right: int, places: int) -> None:
    joint, d = work.joint, 0
    for i in range(count):
        t = work.seen[i]
        for k in range(i, count):
            put(joint, i, k, entry(joint, i, k) + entry(work.covariance, t, work.seen[k]))
        for c in range(0, len(dates), lanes(joint)):
            store(joint, i, right + c, load(work.with_dates, t, c) * load(work.is_gap, 0, c))
        while d < len(dates) - 1 and dates[d] < t:
            d += 1
        joint[i, right + d] += dates[d] == t
        joint[i, places + t] = 1


@inner
def _read_off(work: _Work, dates: NDArray, weights: NDArray, histories: NDArray) -> None:
    found, width, n_columns = work.found, weights.shape[1], histories.shape[1] - 1
    for d in range(len(dates)):
        # An observed date has its row of the precision, from which its weights follow.
        scale = 1.0 if work.is_gap[0, d] else -1 / found[d, dates[d]]
        found[d, dates[d]] = 0
        for t in range(0, width, lanes(found)):
            store(found, d, t, load(found, d, t) * scale)
        for t in range(width):
            weight = np.float32(entry(found, d, t))
            put(weights, d, t, weight if abs(weight) > np.float32(NEGLIGIBLE) else np.float32(0))
        for t in range(width if found.itemsize > 4 else 0):  # the values must suit the rounding
            put(found, d, t, entry(weights, d, t))
    for d in range(len(dates)):
        for r in range(n_columns + 1):
            sums = zeros(found)
            for t in range(0, width, lanes(found)):
                own = load(found, d, t)
                sums += (own if r < n_columns else own * own) * load(work.columns, r, t)
            put(histories, d, r, total(sums))
