"""scikit-fda's `FDataGrid`, known by its attributes so that the package need not be installed."""

from typing import Any

import numpy as np
from numpy.typing import NDArray


def is_fdata(values: Any) -> bool:
    """Whether `values` holds curves with their grid, as an `FDataGrid` does."""
    return all(hasattr(values, name) for name in ("data_matrix", "grid_points"))


def fdata_values(curves: Any) -> NDArray:
    """(N, *grid), with a last axis for the coordinates only if there are several."""
    values = np.asanyarray(curves.data_matrix)
    is_scalar = values.shape[1 + len(curves.grid_points) :] == (1,)
    return values[..., 0] if is_scalar else values


def fdata_points(curves: Any) -> NDArray:
    """The points of the grid, (n, d), in the order of the flattened values."""
    axes = np.meshgrid(*curves.grid_points, indexing="ij")
    return np.stack(axes, -1).reshape(-1, len(axes)).astype(np.float64)
