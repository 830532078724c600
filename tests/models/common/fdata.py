"""A stand-in for scikit-fda's `FDataGrid`, which is no dependency."""

import numpy as np


class FDataGrid:
    """Like the real one, it is a vector of curves to NumPy, and has an axis for coordinates."""

    ndim = 1

    def __init__(self, values, *axes):
        self.grid_points = tuple(np.asarray(axis, float) for axis in axes)
        self.data_matrix = np.reshape(values, (len(values), *map(len, axes), -1))
        self.shape = (len(values),)

    def __len__(self):
        return len(self.data_matrix)

    def __getitem__(self, rows):
        rows = rows[0] if isinstance(rows, tuple) else rows
        return FDataGrid(self.data_matrix[np.atleast_1d(rows)], *self.grid_points)

    def __array__(self, dtype=None, copy=None):
        return np.full(len(self), object())
