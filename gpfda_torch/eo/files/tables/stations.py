"""A table of station readings as a (time, site) array."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from gpfda_torch.eo.files.flags.recognition import note_unused_flags
from gpfda_torch.eo.files.flags.request import NOTHING, Request
from gpfda_torch.eo.files.selection import ALL, check_not_filled
from gpfda_torch.eo.files.source import Source, Sources, about_variable, check_some_pass
from gpfda_torch.eo.files.tables.cf import as_stored, cf_names, description
from gpfda_torch.eo.files.tables.choice import choose_variables, find_covariate
from gpfda_torch.eo.files.tables.codes import without_codes, without_words
from gpfda_torch.eo.files.tables.column import Column
from gpfda_torch.eo.files.tables.containers import read_table
from gpfda_torch.eo.files.tables.covariates import read_covariate
from gpfda_torch.eo.files.tables.dates import read_dates
from gpfda_torch.eo.files.tables.flags import per_cell, read_errors, read_flags, read_quality
from gpfda_torch.eo.files.tables.numbers import read_numbers, settled_decimal
from gpfda_torch.eo.files.tables.parameters import (
    Rows,
    only_rows,
    unit_of,
)
from gpfda_torch.eo.files.tables.positions import (
    note_shared_positions,
    position_of_sites,
    read_names,
    read_positions,
)
from gpfda_torch.eo.files.tables.repeats import check_few_collide, tabulate
from gpfda_torch.eo.files.tables.sheet import Sheet
from gpfda_torch.eo.files.tables.times import read_times
from gpfda_torch.eo.files.tables.wide import read_long

MAX_ADDED_ROWS = 10_000_000


@dataclass(frozen=True)
class StationTable:
    """The readings of a station CSV, and all that is needed to write its rows again."""

    sources: Sources
    skipped: list[int]  # lines below the header that hold units, totals or notes

    header: list[str]
    cells: NDArray[np.object_]  # (rows, columns) of text
    columns: dict[str, int]  # of "time", and any "site" and two axes
    values: dict[str, int]  # the column of each variable
    places: tuple[NDArray[np.intp], NDArray[np.intp]]  # each row's time and site in `data`
    # Where variables share a column: the rows of each, and the columns of their names and units.
    rows: dict[str, Rows] = field(default_factory=dict)
    labels: Sequence[int] = ()
    destination: Path | None = None  # if it is known, so that its limits are checked early

    @property
    def data(self) -> xr.DataArray:
        """The first variable: (time, site), both sorted, with NaN in gaps. A series has no site."""
        return self.sources.each[0].data


@dataclass(frozen=True)
class _Layout:
    """Where the rows lie among the times and sites, and how their numbers are spelt."""

    grid: xr.DataArray
    time_of: NDArray[np.intp]
    site_of: NDArray[np.intp]
    decimal: str | None
    likely: str | None

    @property
    def cells(self) -> NDArray[np.intp]:
        """Each row's flat index in the grid."""
        return self.time_of * self.grid.sizes.get("site", 1) + self.site_of


def read_stations(
    path: str | os.PathLike[str],
    var: str | Sequence[str] | None = None,
    day_first: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    request: Request = NOTHING,
    *,
    columns: Mapping[str, str] | None = None,
    sites: str | os.PathLike[str] | None = None,
    sheet: str | None = None,
    replicates: bool = False,
    for_arrays: bool = False,
) -> StationTable:
    """Read a table of sites, positions, times and values. A single series needs only the last two.

    Args:
        path: Delimited text in any usual spelling, a workbook or Parquet, perhaps in gzip.
        var: The column or columns of values, or "all", where several could be it.
        day_first: Whether 01/02/2024 is in February, where no other date tells.
        decimal: "." or ",", where no number tells whether 1,234 is above a thousand.
        encoding: That of a file which has no byte-order mark and is not UTF-8.
        request: The codes for gaps, the tests of flags, and the columns that go with the values.
        columns: The names of some columns by their roles, such as "lat". An empty name is none.
        sites: A table of the sites' positions, for one that lacks them.
        sheet: That of a workbook with several.
        replicates: Whether to average rows of one site and time even if most rows are such.
        for_arrays: Whether to name and describe the variables as NetCDF and Zarr need.

    Returns:
        A table whose `data` is to be filled with `mask="all"`.

    Raises:
        ValueError: If the file is faulty or ambiguous, with the line, column and remedy.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"The decimal mark must be '.' or ',', not {decimal!r}.")
    wanted = [var] if isinstance(var, str) else list(var or [])
    name = wanted[0] if len(wanted) == 1 and wanted != [ALL] else ""
    listed = read_table(Path(sites), encoding, decimal) if sites else None
    long = read_long(read_table(Path(path), encoding, decimal, sheet), listed, columns or {}, name)
    return _read_sheet(long, wanted, day_first, decimal, request, replicates, for_arrays)


def _read_sheet(
    sheet: Sheet,
    wanted: list[str],
    day_first: bool | None,
    decimal: str | None,
    request: Request,
    replicates: bool,
    for_arrays: bool,
) -> StationTable:
    columns = {role: sheet.roles[role] for role in ("site", *sheet.axes) if role in sheet.roles}
    dates, parts = read_times(sheet)
    time_index = None if parts[1:] else parts[0]
    taken = {*columns.values(), time_index}
    named = {n: sheet.find_column(n, taken, "--keep, --quality or --error") for n in request.names}
    covariates = list(dict.fromkeys(find_covariate(sheet, n, taken) for n in request.covariates))

    names = (
        read_names(sheet.column(columns["site"])) if "site" in columns else [""] * len(sheet.rows)
    )
    sites, site_of = np.unique(names, return_inverse=True)
    groups = [site_of, np.unique(dates.cells, return_inverse=True)[1]]
    others = [*named.values(), *covariates]
    variables, rows = choose_variables(sheet, wanted, taken | set(parts), others, groups, request)
    # A model that was saved with an output in NetCDF knows its variables by their names there.
    titles = {
        safe if for_arrays or (wanted[1:] and safe in wanted) else title: title
        for title, safe in zip(variables, cf_names(list(variables)), strict=True)
    }
    renamed = {title: name for name, title in titles.items()}
    request = replace(request, own={renamed.get(t, t): own for t, own in request.own.items()})
    variables = {renamed[title]: index for title, index in variables.items()}
    rows = {renamed[title]: own for title, own in rows.items()}
    chosen = list(variables.values())
    request.check_variables(list(variables))
    for index in covariates:
        check_not_filled(sheet.header[index], [sheet.header[i] for i in chosen])
    beside = {index: sheet.column(index) for index in named.values()}
    for name, index in variables.items():
        with about_variable(name, list(variables)):
            beside[index] = without_words(sheet.column(index), request.words)

    likely = _likely_decimal(sheet, [beside[index] for index in chosen])
    if rows:
        likely = settled_decimal(beside[chosen[0]]) or likely
    positions = read_positions(sheet, decimal, likely)
    moments, spellings = read_dates(dates, day_first, decimal, likely)
    times, time_of = np.unique(moments, return_inverse=True)
    if not sheet.axes:
        most = max((int(own.sum()) for own in rows.values()), default=len(names))
        _check_one_series(sheet, len(sites), len(times), 0 if replicates else most)
    _check_size(len(times), len(sites), len(names))

    if not any(request.of(name).flags for name in variables):
        unused = sheet.flags({*taken, *chosen, *named.values(), *covariates})
        note_unused_flags({sheet.header[index]: {} for index in unused})

    places = {axis: position_of_sites(sheet, axis, own, site_of) for axis, own in positions.items()}
    if places:
        note_shared_positions(sites, places)
    coords = {axis: ("site", place) for axis, place in places.items()}
    grid = xr.DataArray(np.nan, {"time": times, "site": sites}, ("time", "site"))
    grid = grid.assign_coords(coords) if sheet.axes else grid.squeeze("site", drop=True)
    layout = _Layout(grid, time_of, site_of, decimal, likely)
    cells = np.array(sheet.rows, dtype=object)
    sources = []
    flags = {name: beside[index] for name, index in named.items()}
    for name, index in variables.items():
        with about_variable(name, list(variables)):
            values = only_rows(beside[index], rows.get(name))
            check = None if replicates else partial(check_few_collide, sheet, index)
            source, readings = _read_values(values, flags, request.of(name), layout, check)
            unit = unit_of(sheet, titles[name], readings) if rows or not chosen[1:] else ""
        own = rows.get(name, slice(None))
        cells[own, index] = np.array(readings, dtype=object)[own]
        attrs = description(titles[name], unit) if for_arrays else {}
        sources.append(replace(source, data=source.data.rename(name).assign_attrs(attrs)))
    stored = as_stored([source.data for source in sources])
    together = Sources(
        [replace(source, stored=stored) for source in sources],
        [
            read_covariate(sheet.column(index), layout.cells, grid, request, decimal, likely)
            for index in covariates
        ],
    )

    header = list(sheet.header)
    if time_index is None:  # its parts stay as they are
        time_index, header = len(header), [*header, "time"]
        cells = np.column_stack([cells, spellings])
    columns["time"] = time_index
    for role, text in {"site": names, "time": spellings, **positions}.items():
        if role in columns:
            cells[:, columns[role]] = text
    header = make_room(header, {index: role for role, index in columns.items()})
    labels = [sheet.roles[role] for role in ("parameter", "unit") if role in sheet.roles]
    return StationTable(
        together, sheet.skipped, header, cells, columns, variables, (time_of, site_of), rows, labels
    )


def _read_values(
    values: Column,
    beside: dict[str, Column],
    request: Request,
    layout: _Layout,
    check: Callable[[list[str], NDArray[np.intp]], None] | None,
) -> tuple[Source, list[str]]:
    """One variable, and its rows respelled, with "" for a gap, a code or a rejected reading."""
    decimal, likely, flat = layout.decimal, layout.likely, layout.cells
    readings = read_numbers(values, decimal, likely, measured=True)
    passing = np.ones(len(readings), dtype=bool)
    for test in request.keep:
        passing &= test.passes(read_flags(beside[test.name], decimal, likely)).values
    given = flat[np.array(readings) != ""]
    averaged = len(np.unique(given)) < len(given)
    numbers = without_codes(values, readings, passing, request, averaged)
    present = ~np.isnan(numbers)
    counts = check_some_pass(int((present & ~passing).sum()), int(present.sum()))
    present &= passing
    readings = [text if kept else "" for text, kept in zip(readings, present, strict=True)]
    if check is not None:
        check(readings, flat)
    table = tabulate(values, readings, layout.time_of, layout.site_of)
    data = layout.grid.copy(data=table.reshape(layout.grid.shape)).rename(values.name)

    def tabulated(name: str, read: Callable[..., xr.Variable]) -> xr.DataArray:
        return per_cell(read(beside[name], decimal, likely)[present], flat[present], data)

    error = request.error
    source = Source(
        xr.Dataset(),
        data,
        "all",
        quality=tabulated(request.quality, read_quality) if request.quality else None,
        error=tabulated(error, read_errors) if isinstance(error, str) else error,
        codes=request.codes,
        rejected=counts if request.keep else None,
    )
    return source, readings


def _check_one_series(sheet: Sheet, sites: int, times: int, rows: int) -> None:
    """Refuse several stations whose positions are not there, or not under a known name."""
    if sites > 1 or ("site" not in sheet.roles and rows > 1.1 * times + 1):
        several = f"{sites} sites" if sites > 1 else f"{rows:,} rows for {times:,} times"
        raise ValueError(
            f"The table has no column for lon or lat, only {sheet.header[:12]}. With {several} it "
            "is not a single series. Name them with --column lon=NAME --column lat=NAME, or give "
            "a table of positions with --sites FILE. For one series, name the rest of its time, "
            "as with --column hour=NAME, or average its rows with --repeats mean."
        )


def _likely_decimal(sheet: Sheet, values: Sequence[Column]) -> str | None:
    """The decimal mark that the rest of the file points to, for numbers such as 1,234."""
    degrees = sheet.axes if sheet.axes == ("lon", "lat") else ()
    text = "".join(cell for axis in degrees for cell in sheet.column(sheet.roles[axis]).distinct)
    has_commas = any("," in cell for column in values for cell in column.distinct)
    if "," in text:
        return None if "." in text else ","
    if "." in text:
        # Positions are often pasted, points and all, into a sheet that has decimal commas.
        return None if sheet.separator == ";" and has_commas else "."
    return "." if sheet.separator == "," and not has_commas else None


def _check_size(times: int, sites: int, rows: int) -> None:
    if times * sites - rows > MAX_ADDED_ROWS:
        raise ValueError(
            f"The {rows:,} rows have {times:,} different times at {sites:,} sites, so the output "
            f"would have {times * sites:,} rows. Round the times to a step that the sites share."
        )


def make_room(header: list[str], reserved: dict[int, str]) -> list[str]:
    """Give some columns their `reserved` names, and rename any other that has one of them."""
    header = [reserved.get(index, name) for index, name in enumerate(header)]
    names = set(reserved.values())
    for index, name in enumerate(header):
        if index not in reserved and name.lower() in map(str.lower, names):
            while name in header:
                name += "_input"
            header[index] = name
    return header
