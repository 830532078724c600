"""The numbers of a result, in the user's units, from predictions on the model's scale."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import NDArray

from gpfda_torch.eo.arrays.transforms import Transform

_CELLS_AT_ONCE = 2**15


def filled_tables(
    transform: Transform, values: NDArray, mean: NDArray, std: NDArray, noise: NDArray
) -> dict[str, NDArray]:
    """By suffix, from the observed `values` with their `noise`, and predictions in their gaps."""
    return _in_parts(partial(_filled, transform), values.dtype, values, mean, std, noise)


def smooth_tables(
    transform: Transform, dtype: np.dtype, mean: NDArray, std: NDArray
) -> dict[str, NDArray]:
    """The same for the field without noise."""
    nothing = np.broadcast_to(dtype.type(np.nan), mean.shape)
    tables = filled_tables(transform, nothing, mean, std, nothing)
    return {f"_smooth{suffix}": table for suffix, table in tables.items()}


def _in_parts(
    function: Callable[..., dict[str, NDArray]], dtype: np.dtype, *tables: NDArray
) -> dict[str, NDArray]:
    """`function` of whole tables, whose temporaries would take gigabytes at once."""
    size, flat = tables[0].size, [table.reshape(-1) for table in tables]
    results: dict[str, NDArray] = {}
    for start in range(0, max(size, 1), _CELLS_AT_ONCE):
        cells = slice(start, start + _CELLS_AT_ONCE)
        for suffix, part in function(*(table[cells] for table in flat)).items():
            if not start:
                results[suffix] = np.empty(size, dtype)
            results[suffix][cells] = part
    return {suffix: table.reshape(tables[0].shape) for suffix, table in results.items()}


def _filled(
    transform: Transform, values: NDArray, mean: NDArray, std: NDArray, noise: NDArray
) -> dict[str, NDArray]:
    missing = np.isnan(values)
    mean = np.where(missing, mean, transform.forward(values)).astype(np.float64, copy=False)
    std = np.where(missing, std, noise)
    values = np.where(missing, transform.inverse(mean).astype(values.dtype), values)
    numbers = {"": values, "_std": transform.std(mean, std)}
    if not transform.is_identity:
        lower, upper = transform.interval(mean, std)
        # Rounding must not leave an observation outside an interval of no width.
        inside = values.clip(transform.low, transform.high)
        numbers |= {"_lower": np.minimum(lower, inside), "_upper": np.maximum(upper, inside)}
    return numbers
