"""The filled array of a station table, as a table again."""

import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import torch
import xarray as xr
from numpy.typing import NDArray

from gpfda_torch.eo.arrays.chosen_dates import chosen_dates
from gpfda_torch.eo.arrays.dates import read_times
from gpfda_torch.eo.arrays.outputs import DRAW, Outputs
from gpfda_torch.eo.files.tables.containers import check_writable, write_table
from gpfda_torch.eo.files.tables.sheet import ADDED
from gpfda_torch.eo.files.tables.stations import MAX_ADDED_ROWS, StationTable, make_room
from gpfda_torch.support.memory import capacity

_CELL_BYTES = 300  # at the peak, for a number that is spelt out


def check_room(table: StationTable, outputs: Outputs) -> None:
    """Refuse, before the fit, dates and draws that make too large a CSV."""
    dates = len(table.data if outputs.time is None else outputs.time)
    rows = dates * table.data.sizes.get("site", 1) * max(len(table.rows), 1)
    columns = len(table.header) + len(table.values) * (2 + 2 * outputs.smooth + outputs.draws)
    if table.destination is not None:
        check_writable(table.destination, rows, columns)
    if outputs.time is None and not outputs.draws:
        return
    too_long = rows - len(table.cells) > MAX_ADDED_ROWS
    if too_long or rows * columns * _CELL_BYTES > capacity(torch.device("cpu")):
        raise ValueError(
            f"The output would have {rows:,} rows of {columns:,} columns, which is too large to "
            "write as CSV. Ask for fewer dates or draws, or give OUTPUT the suffix .nc."
        )


def write_stations(table: StationTable, result: xr.Dataset, path: str | os.PathLike[str]) -> None:
    """Write the rows of `table` with their gaps filled from `result`, then the absent rows.

    The suffix gives the format. Text has decimal points and ISO dates. It gains the columns
    `<value>_std` and `<value>_filled`, and one for each other variable of the result and each
    draw. If the result has other times than the table, only those are written.
    """
    result = result.sel({dim: table.data[dim] for dim in table.data.dims if dim != "time"})
    result = result.sortby("time").transpose(..., *table.data.dims)
    cells, added = (_by_parameter if table.rows else _by_column)(table, result)
    header = make_room([*table.header, *added], dict(enumerate(added, len(table.header))))
    rows = np.column_stack([cells, *added.values()])
    used = [bool(title) or any(map(str.strip, rows[:, i])) for i, title in enumerate(header)]
    axes = [index for role, index in table.columns.items() if role not in ("site", "time")]
    # The rows of parameters that were not filled may hold any text.
    numeric = [header[index] for index in (*axes, *(() if table.rows else table.values.values()))]
    write_table(Path(path), np.vstack([header, rows])[:, used].tolist(), numeric)


def _by_column(table: StationTable, result: xr.Dataset) -> tuple[NDArray, dict[str, NDArray]]:
    """The filled rows and their new columns, where each variable has a column."""
    cells, places, _ = _rows(table, result["time"], np.ones(len(table.cells), dtype=bool))
    added: dict[str, NDArray] = {}
    for name, index in table.values.items():
        own = _fill_column(cells[:, index], name, result, places)
        added |= {table.header[index] + end: column for end, column in own.items()}
    return cells, added


def _by_parameter(table: StationTable, result: xr.Dataset) -> tuple[NDArray, dict[str, NDArray]]:
    """The same, where each has rows. Those of variables that were not filled stay as they are."""
    blocks, columns, ranks = [], [], []
    for name, own in table.rows.items():
        cells, places, rank = _rows(table, result["time"], own)
        index = table.values[name]
        example = table.cells[own & (table.cells[:, index] != "")][0]
        for label in table.labels:
            # A fill is in the unit of the readings, whatever that of the row was.
            cells[cells[:, index] == "", label] = example[label]
        columns.append(pd.DataFrame(_fill_column(cells[:, index], name, result, places)))
        blocks.append(cells)
        ranks.append(rank)
    if np.array_equal(result["time"], table.data.time):
        rest = np.flatnonzero(~np.any(list(table.rows.values()), axis=0))
        columns.append(pd.DataFrame(index=rest))
        blocks.append(table.cells[rest])
        ranks.append(rest)
    order = np.argsort(np.concatenate(ranks), kind="stable")
    added = pd.concat(columns).fillna("").iloc[order]
    title = table.header[index]
    return np.vstack(blocks)[order], {title + end: added[end].to_numpy() for end in added}


def _fill_column(
    values: NDArray[np.object_], name: str, result: xr.Dataset, places: tuple[NDArray, ...]
) -> dict[str, NDArray[np.str_]]:
    """Write the fills of `name` into its `values`, and return its other columns by suffix."""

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
        f"_{end}": marks[end].astype(str) if end in marks else _spell(of_rows(f"_{end}"))
        for end in ADDED
        if f"{name}_{end}" in result
    }
    if f"{name}_draws" in result:
        columns |= {f"_{DRAW}_{k}": _spell(own) for k, own in enumerate(of_rows("_draws"))}
    return columns


def _rows(
    table: StationTable, time: xr.DataArray, own: NDArray[np.bool_]
) -> tuple[NDArray[np.object_], tuple[NDArray, ...], NDArray[np.intp]]:
    """The output's cells, each row's place among the times `time` and the sites, and its rank.

    The `own` rows are followed by one for each site and time that has none. On other times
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
    cells, time_of, site_of, rank = cells[own], time_of[own], site_of[own], np.flatnonzero(own)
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
    flat = times * absent.shape[1] + sites
    rank = flat if is_chosen else np.concatenate([rank, len(own) + flat[len(rank) :]])
    order = np.argsort(rank, kind="stable")
    return np.vstack([cells, added])[order], (times[order], sites[order]), rank[order]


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
