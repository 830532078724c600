"""Columns that describe the sites, the times or both, and are not filled."""

import unicodedata
import warnings

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from gpfda_torch.eo.files.flags.request import Request
from gpfda_torch.eo.files.tables.codes import customary_codes
from gpfda_torch.eo.files.tables.column import Column, plain
from gpfda_torch.eo.files.tables.flags import per_cell
from gpfda_torch.eo.files.tables.numbers import as_floats, is_missing, is_number, read_numbers


def read_covariate(
    column: Column,
    cells: NDArray[np.intp],
    data: xr.DataArray,
    request: Request,
    decimal: str | None,
    likely: str | None,
) -> xr.DataArray:
    """Numbers or classes, from rows at the flat `cells` of `data`, on the dimensions they need.

    A column that is constant at each site is a static map, and at each time a series.
    """
    rows = _read_rows(column, request, decimal, likely)
    known = pd.notna(rows)
    if not known.any():
        raise ValueError(f"The covariate column {column.name!r} is empty. Leave it out.")
    rows, cells = rows[known], cells[known]
    if "site" in data.dims:
        time_of, site_of = np.divmod(cells, data.sizes["site"])
        for index, other in ((site_of, "time"), (time_of, "site")):
            if is_constant_within(rows, index):
                cells, data = index, data.isel({other: 0}, drop=True)
                break
    return per_cell(xr.Variable("row", rows), cells, data).rename(column.name)


def is_constant_within(rows: NDArray, groups: NDArray[np.intp]) -> bool:
    """Whether the rows of each group are equal."""
    return bool(pd.Series(rows).groupby(groups).nunique().max() <= 1)


def _read_rows(
    column: Column, request: Request, decimal: str | None, likely: str | None
) -> NDArray:
    """Each row's number or text, with NaN for a gap or a code."""
    words = set(map(plain, request.words))
    cells = ["" if plain(cell) in words else cell for cell in column.cells]
    column = Column(column.name, cells, column.lines)
    spellings = [cell for cell in column.distinct if not is_missing(cell)]
    # A few faulty numbers are errors, and must not turn a quantity into classes.
    if 2 * sum(map(is_number, spellings)) < len(spellings):
        return _read_classes(column)
    readings = read_numbers(column, decimal, likely, measured=True)
    numbers = as_floats(readings)
    numbers[np.isin(numbers, [*request.codes, *request.saved_codes])] = np.nan
    for code in () if request.trust else customary_codes(readings, numbers):
        cell = cells[int((numbers == code).argmax())]
        warnings.warn(
            f"{column.place(cell)}: {cell} is far from all other values, like a code for a gap, "
            "and is taken as one. To keep it give --outliers trust.",
            stacklevel=3,
        )
        numbers[numbers == code] = np.nan
    return numbers


def _read_classes(column: Column) -> NDArray[np.object_]:
    """Each row's text, or NaN. Such words as "M" and "none" are classes here, and not gaps."""
    classes = {
        cell: unicodedata.normalize("NFKC", cell)
        for cell in column.distinct
        if plain(cell) not in ("", "na", "n/a", "#n/a", "nan", "null")
    }
    first: dict[str, str] = {}
    for cell, name in classes.items():
        if (other := first.setdefault(name.casefold().rstrip("."), name)) != name:
            warnings.warn(
                f"{column.place(cell)}: {name!r} and {other!r} are taken as two classes. "
                "If they are one, spell them alike.",
                stacklevel=4,
            )
    return np.array([classes.get(cell, np.nan) for cell in column.cells], dtype=object)
