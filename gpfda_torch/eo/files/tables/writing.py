"""The filled array of a station table, as a CSV again."""

import os
import warnings
from pathlib import Path

import numpy as np
import torch
import xarray as xr
from numpy.typing import NDArray

from gpfda_torch.eo.arrays.chosen_dates import chosen_dates
from gpfda_torch.eo.arrays.dates import read_times
from gpfda_torch.eo.arrays.outputs import DRAW, Outputs
from gpfda_torch.eo.files.tables.sheet import ADDED
from gpfda_torch.eo.files.tables.stations import MAX_ADDED_ROWS, StationTable, make_room
from gpfda_torch.eo.files.tables.text import write_rows
from gpfda_torch.support.memory import capacity

_CELL_BYTES = 300  # at the peak, for a number that is spelt out


def check_room(table: StationTable, outputs: Outputs) -> None:
    """Refuse, before the fit, dates and draws that make too large a CSV."""
    if outputs.time is None and not outputs.draws:
        return
    dates = len(table.data if outputs.time is None else outputs.time)
    rows = dates * table.data.sizes.get("site", 1)
    columns = len(table.header) + len(table.values) * (2 + 2 * outputs.smooth + outputs.draws)
    too_long = rows - len(table.cells) > MAX_ADDED_ROWS
    if too_long or rows * columns * _CELL_BYTES > capacity(torch.device("cpu")):
        raise ValueError(
            f"The output would have {rows:,} rows of {columns:,} columns, which is too large to "
            "write as CSV. Ask for fewer dates or draws, or give OUTPUT the suffix .nc."
        )


def write_stations(table: StationTable, result: xr.Dataset, path: str | os.PathLike[str]) -> None:
    """Write the rows of `table` with their gaps filled from `result`, then the absent rows.

    The file is comma-separated UTF-8, with decimal points and ISO dates. It gains the columns
    `<value>_std` and `<value>_filled`, and one for each other variable of the result and each
    draw. If the result has other times than the table, only those are written.
    """
    result = result.sel({dim: table.data[dim] for dim in table.data.dims if dim != "time"})
    result = result.sortby("time").transpose(..., *table.data.dims)
    cells, places = _rows(table, result["time"])
    added: dict[str, NDArray[np.str_]] = {}
    for name, index in table.values.items():
        added |= _fill_column(cells[:, index], name, result, places)
    header = make_room([*table.header, *added], dict(enumerate(added, len(table.header))))
    rows = np.column_stack([cells, *added.values()])
    used = [bool(title) or any(map(str.strip, rows[:, i])) for i, title in enumerate(header)]
    write_rows(Path(path), np.vstack([header, rows])[:, used].tolist())


def _fill_column(
    values: NDArray[np.object_], name: str, result: xr.Dataset, places: tuple[NDArray, ...]
) -> dict[str, NDArray[np.str_]]:
    """Write the fills of `name` into its `values`, and return the columns that go with them."""

    def of_rows(suffix: str) -> NDArray:
        array = result[name + suffix]
        values = array.values if "site" in array.dims else array.values[..., None]
        return values[..., places[0], places[1]]

    empty = values == ""
    # A row can be empty where a second one for that site and time is not, and a reading that
    # was doubted can be replaced.
    gaps = empty | of_rows("_filled").astype(bool)
    values[gaps] = _spell(of_rows("")[gaps])
    marks = {"filled": gaps & (values != "")}
    if f"{name}_outlier" in result:
        marks["outlier"] = of_rows("_outlier").astype(bool) & ~empty
    columns = {
        f"{name}_{end}": marks[end].astype(str) if end in marks else _spell(of_rows(f"_{end}"))
        for end in ADDED
        if f"{name}_{end}" in result
    }
    if f"{name}_draws" in result:
        columns |= {f"{name}_{DRAW}_{k}": _spell(own) for k, own in enumerate(of_rows("_draws"))}
    return columns


def _rows(
    table: StationTable, time: xr.DataArray
) -> tuple[NDArray[np.object_], tuple[NDArray, ...]]:
    """The cells of the output, and the place of each row among the times `time` and the sites.

    The table's rows are followed by one for each site and time that has none. On other times
    than the table's, all are put in order.
    """
    time_of, site_of = table.places
    cells, column = table.cells, table.columns["time"]
    is_chosen = not np.array_equal(time, table.data.time)
    spellings = (
        _spell_times(time.values, cells[0, column])
        if is_chosen
        else _of_each(cells[:, column], time_of)
    )
    if is_chosen:
        place = {day: k for k, day in enumerate(chosen_dates(time.values, table.data.time)[1])}
        time_of = np.array([place.get(day, -1) for day in read_times(table.data.time)[0]])[time_of]
        kept = time_of >= 0
        if left := np.count_nonzero(~kept):
            warnings.warn(
                f"Left out, as --times does not name their time: {left:,} of the input's "
                f"{len(kept):,} rows. Their readings informed the result.",
                stacklevel=3,
            )
        cells, time_of, site_of = cells[kept], time_of[kept], site_of[kept]
        cells[:, column] = spellings[time_of]

    absent = np.ones((len(time), table.data.sizes.get("site", 1)), dtype=bool)
    absent[time_of, site_of] = False
    times, sites = np.nonzero(absent)
    added = np.full((len(times), len(table.header)), "", dtype=object)
    added[:, column] = spellings[times]
    for index in set(table.columns.values()) - {column}:
        added[:, index] = _of_each(table.cells[:, index], table.places[1])[sites]
    times, sites = np.concatenate([time_of, times]), np.concatenate([site_of, sites])
    order = np.lexsort((sites, times)) if is_chosen else slice(None)
    return np.vstack([cells, added])[order], (times[order], sites[order])


def _of_each(text: NDArray[np.object_], group_of: NDArray[np.intp]) -> NDArray[np.object_]:
    """The spelling of each site or time, from the rows that give one."""
    spelling = np.empty(group_of.max() + 1, dtype=object)
    spelling[group_of[text != ""]] = text[text != ""]
    return spelling


def _spell_times(times: NDArray, example: str) -> NDArray[np.object_]:
    """All to the same precision, which rounds none, and in UTC if the `example` is."""
    if times.dtype.kind != "M":
        return np.array([np.format_float_positional(time, trim="-") for time in times], object)
    zone = "Z" * example.endswith("Z")
    units = ("s", "ms", "us", "ns") if zone else ("D", "s", "ms", "us", "ns")
    exact = next(own for unit in units if ((own := times.astype(f"M8[{unit}]")) == times).all())
    return exact.astype(str).astype(object) + zone


def _spell(numbers: NDArray[np.floating]) -> NDArray[np.str_]:
    return np.where(np.isnan(numbers), "", numbers.astype(str))
