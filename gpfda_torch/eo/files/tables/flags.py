"""Columns that say how good each reading is."""

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from gpfda_torch.eo.files.tables.column import Column
from gpfda_torch.eo.files.tables.numbers import as_floats, is_missing, is_number, read_numbers


def read_flags(column: Column, decimal: str | None, likely: str | None) -> xr.Variable:
    """Each row's flag: numbers, with NaN for none, if all are numbers, and else text."""
    cells = [cell for cell in column.distinct if not is_missing(cell)]
    if cells and all(map(is_number, cells)):
        return xr.Variable("row", as_floats(read_numbers(column, decimal, likely)))
    if not any(column.distinct):
        return xr.Variable("row", np.full(len(column.cells), np.nan))
    return xr.Variable("row", np.array(column.cells, dtype=object))


def read_quality(column: Column, decimal: str | None, likely: str | None) -> xr.Variable:
    """Each row's class, for text and whole numbers, or else its score."""
    flags = read_flags(column, decimal, likely)
    if flags.dtype.kind == "O":  # no remark is a class too, and usually the best
        return flags.where(flags != "", "(empty)")
    if not (flags % 1 > 0).any():
        flags.encoding["dtype"] = np.dtype(np.int64)
    return flags


def read_errors(column: Column, decimal: str | None, likely: str | None) -> xr.Variable:
    """Each row's standard deviation, or NaN."""
    return xr.Variable("row", as_floats(read_numbers(column, decimal, likely)))


def per_cell(rows: xr.Variable, cells: NDArray[np.intp], data: xr.DataArray) -> xr.DataArray:
    """What `rows` hold, at their flat `cells` of `data`.

    Rows that share a cell give it their greatest class, or their mean score or error.
    """
    classes = rows.dtype.kind == "O" or "dtype" in rows.encoding
    joined = pd.Series(rows.values).groupby(cells).agg("max" if classes else "mean")
    table = np.full(data.size, np.nan, rows.dtype)
    table[joined.index] = joined
    layer = xr.DataArray(table.reshape(data.shape), data.coords, data.dims)
    layer.encoding = rows.encoding
    return layer
