"""A long CSV of station readings as a (time, site) array."""

import os
import unicodedata
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from gpfda_torch.eo.files.flags.recognition import note_unused_flags
from gpfda_torch.eo.files.flags.request import NOTHING, Request
from gpfda_torch.eo.files.selection import check_not_filled
from gpfda_torch.eo.files.source import Source, Sources, about_variable, check_some_pass
from gpfda_torch.eo.files.tables.choice import choose_values, find_covariate
from gpfda_torch.eo.files.tables.codes import without_codes, without_words
from gpfda_torch.eo.files.tables.column import Column
from gpfda_torch.eo.files.tables.covariates import read_covariate
from gpfda_torch.eo.files.tables.dates import read_dates
from gpfda_torch.eo.files.tables.flags import per_cell, read_errors, read_flags, read_quality
from gpfda_torch.eo.files.tables.numbers import as_floats, read_degrees, read_numbers
from gpfda_torch.eo.files.tables.sheet import Sheet
from gpfda_torch.eo.files.tables.text import read_text

MAX_ADDED_ROWS = 10_000_000
_CF_ATTRIBUTES = {
    "time": {"standard_name": "time"},
    "lon": {"standard_name": "longitude", "units": "degrees_east"},
    "lat": {"standard_name": "latitude", "units": "degrees_north"},
}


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
) -> StationTable:
    """Read a CSV with a row per reading, and the columns site, lon, lat, time and a value.

    A single series needs only the last two.

    Args:
        path: The file, with any usual encoding, separator and spelling of numbers and dates.
        var: The column or columns of values, or "all", where several could be it.
        day_first: Whether 01/02/2024 is in February, where no other date tells.
        decimal: "." or ",", where no number tells whether 1,234 is above a thousand.
        encoding: That of a file which has no byte-order mark and is not UTF-8.
        request: The codes for gaps, the tests of flags, and the columns that go with the values.

    Returns:
        A table whose `data` is to be filled with `mask="all"`.

    Raises:
        ValueError: If the file is faulty or ambiguous, with the line, column and remedy.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"The decimal mark must be '.' or ',', not {decimal!r}.")
    sheet = Sheet.from_text(read_text(Path(path), encoding))
    columns = {role: sheet.roles[role] for role in ("site", *sheet.axes) if role in sheet.roles}
    dates, time_index = sheet.times()
    taken = {*columns.values(), time_index}
    named = {n: sheet.find_column(n, taken, "--keep, --quality or --error") for n in request.names}
    covariates = list(dict.fromkeys(find_covariate(sheet, n, taken) for n in request.covariates))

    names = (
        _read_names(sheet.column(columns["site"])) if "site" in columns else [""] * len(sheet.rows)
    )
    sites, site_of = np.unique(names, return_inverse=True)
    groups = [site_of, np.unique(dates.cells, return_inverse=True)[1]]
    wanted = [var] if isinstance(var, str) else var or []
    chosen = choose_values(sheet, wanted, taken, [*named.values(), *covariates], groups)
    variables = {sheet.header[index]: index for index in chosen}
    request.check_variables(list(variables))
    for index in covariates:
        check_not_filled(sheet.header[index], list(variables))
    beside = {index: sheet.column(index) for index in named.values()}
    for name, index in variables.items():
        with about_variable(name, list(variables)):
            beside[index] = without_words(sheet.column(index), request.words)

    likely = _likely_decimal(sheet, [beside[index] for index in chosen])
    positions = _read_positions(sheet, decimal, likely)
    moments, spellings = read_dates(dates, day_first, decimal, likely)
    times, time_of = np.unique(moments, return_inverse=True)
    if not sheet.axes:
        _check_one_series(sheet, len(sites), len(times))
    _check_size(len(times), len(sites), len(names))

    if not any(request.of(name).flags for name in variables):
        unused = sheet.flags({*taken, *chosen, *named.values(), *covariates})
        note_unused_flags({sheet.header[index]: {} for index in unused})

    coords = {
        axis: ("site", _position_of_sites(sheet, axis, position, site_of))
        for axis, position in positions.items()
    }
    grid = xr.DataArray(np.nan, {"time": times, "site": sites}, ("time", "site"))
    grid = grid.assign_coords(coords) if sheet.axes else grid.squeeze("site", drop=True)
    layout = _Layout(grid, time_of, site_of, decimal, likely)
    sources, readings = [], {}
    flags = {name: beside[index] for name, index in named.items()}
    for name, index in variables.items():
        with about_variable(name, list(variables)):
            source, readings[index] = _read_values(beside[index], flags, request.of(name), layout)
        sources.append(source)
    stored = _as_stored([source.data for source in sources])
    together = Sources(
        [replace(source, stored=stored) for source in sources],
        [
            read_covariate(sheet.column(index), layout.cells, grid, request, decimal, likely)
            for index in covariates
        ],
    )

    header = list(sheet.header)
    cells = np.array(sheet.rows, dtype=object)
    if time_index is None:  # its parts stay as they are
        time_index, header = len(header), [*header, "time"]
        cells = np.column_stack([cells, spellings])
    columns["time"] = time_index
    for role, text in {"site": names, "time": spellings, **positions}.items():
        if role in columns:
            cells[:, columns[role]] = text
    for index, text in readings.items():
        cells[:, index] = text
    header = make_room(header, {index: role for role, index in columns.items()})
    places = time_of, site_of
    return StationTable(together, sheet.skipped, header, cells, columns, variables, places)


def _read_values(
    values: Column, beside: dict[str, Column], request: Request, layout: _Layout
) -> tuple[Source, list[str]]:
    """One variable, and its rows respelled, with "" for a gap, a code or a rejected reading."""
    decimal, likely, flat = layout.decimal, layout.likely, layout.cells
    readings = read_numbers(values, decimal, likely, measured=True)
    passing = np.ones(len(readings), dtype=bool)
    for test in request.keep:
        passing &= test.passes(read_flags(beside[test.name], decimal, likely)).values
    averaged = len(np.unique(flat)) < len(flat)
    numbers = without_codes(values, readings, passing, request, averaged)
    present = ~np.isnan(numbers)
    counts = check_some_pass(int((present & ~passing).sum()), int(present.sum()))
    present &= passing
    readings = [text if kept else "" for text, kept in zip(readings, present, strict=True)]
    table = _tabulate(values, readings, layout.time_of, layout.site_of)
    data = layout.grid.copy(data=table.reshape(layout.grid.shape)).rename(values.name)

    def tabulated(name: str, read: Callable[..., xr.Variable]) -> xr.DataArray:
        return per_cell(read(beside[name], decimal, likely)[present], flat[present], data)

    error = request.error
    source = Source(
        _as_stored([data]),
        data,
        "all",
        quality=tabulated(request.quality, read_quality) if request.quality else None,
        error=tabulated(error, read_errors) if isinstance(error, str) else error,
        codes=request.codes,
        rejected=counts if request.keep else None,
    )
    return source, readings


def _as_stored(arrays: Sequence[xr.DataArray]) -> xr.Dataset:
    """The variables as a NetCDF file would hold them."""
    positions = " ".join(str(name) for name in arrays[0].coords if name not in arrays[0].dims)
    listed = {"coordinates": positions} if positions else {}
    stored = xr.Dataset({data.name: data.assign_attrs(listed) for data in arrays})
    described = {
        name: stored[name].variable.copy() for name in _CF_ATTRIBUTES if name in stored.coords
    }
    for name, variable in described.items():
        if name != "time" or variable.dtype.kind == "M":
            variable.attrs = _CF_ATTRIBUTES[name]
    return stored.assign_coords(described).reset_coords()


def _check_one_series(sheet: Sheet, sites: int, times: int) -> None:
    """Refuse several stations whose positions are not there, or not under a known name."""
    rows = len(sheet.rows)
    if sites > 1 or ("site" not in sheet.roles and rows > 1.1 * times + 1):
        several = f"{sites} sites" if sites > 1 else f"{rows:,} rows for {times:,} times"
        raise ValueError(
            f"The table has no column for lon or lat, only {sheet.header[:12]}. With {several} it "
            "is not a single series. Name the columns site, lon, lat, time and a value."
        )


def _read_names(column: Column) -> list[str]:
    if "" in column.distinct:
        raise column.error("", "names no site. Give the row one, or remove it.")
    # Accents may be stored within their letters or after them.
    return [unicodedata.normalize("NFC", name) for name in column.cells]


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


def _read_positions(sheet: Sheet, decimal: str | None, likely: str | None) -> dict[str, list[str]]:
    """The two coordinates of each row, respelled, or "" where the row leaves one out."""
    columns = {axis: sheet.column(sheet.roles[axis]) for axis in sheet.axes}
    if "lon" not in columns:
        return {axis: read_numbers(column, decimal, likely) for axis, column in columns.items()}
    positions = {}
    for axis, hemispheres, limit in (("lon", "ew", 360), ("lat", "ns", 90)):
        positions[axis] = read_degrees(columns[axis], hemispheres)
        beyond = np.abs(as_floats(positions[axis])) > limit
        if beyond.any():
            raise columns[axis].error(
                columns[axis].cells[beyond.argmax()],
                f"is beyond ±{limit}°. Check that lon and lat are not swapped, and name "
                "projected coordinates x and y.",
            )
    return positions


def _position_of_sites(
    sheet: Sheet, axis: str, position: list[str], site_of: NDArray[np.intp]
) -> NDArray[np.float64]:
    """One coordinate of each site, on which all the rows that give it must agree."""
    numbers = as_floats(position)
    by_site = pd.Series(numbers).groupby(site_of)
    shifts = numbers - by_site.transform("first").to_numpy()
    moved = np.abs((shifts + 180) % 360 - 180) > 1e-9 if axis == "lon" else np.abs(shifts) > 0
    unknown = by_site.transform("count").to_numpy() == 0
    if not (moved | unknown).any():
        return by_site.min().to_numpy()

    row = (moved | unknown).argmax()
    site = sheet.rows[row][sheet.roles["site"]].strip()
    place = f"Line {sheet.lines[row]}, column {sheet.header[sheet.roles[axis]]!r}"
    if unknown[row]:
        raise ValueError(f"{place}: the site {site!r} has no position. Give it on one of its rows.")
    first = ((site_of == site_of[row]) & ~np.isnan(numbers)).argmax()
    raise ValueError(
        f"{place}: the site {site!r} is at {position[row]}, but at {position[first]} on line "
        f"{sheet.lines[first]}. Correct its position, or give it a second name if it moved."
    )


def _check_size(times: int, sites: int, rows: int) -> None:
    if times * sites - rows > MAX_ADDED_ROWS:
        raise ValueError(
            f"The {rows:,} rows have {times:,} different times at {sites:,} sites, so the output "
            f"would have {times * sites:,} rows. Round the times to a step that the sites share."
        )


def _tabulate(
    column: Column, readings: list[str], time_of: NDArray[np.intp], site_of: NDArray[np.intp]
) -> NDArray[np.float64]:
    """The (T, N) table of values, with the mean of those that share a site and a time."""
    numbers = as_floats(readings)
    if np.isnan(numbers).all():
        raise ValueError(f"The column {column.name!r} has no values. Choose another with --var.")
    rows = pd.DataFrame({"time": time_of, "site": site_of, "value": numbers, "line": column.lines})
    rows = rows.dropna().sort_values("value")  # so that a mean does not depend on the rows' order
    cells = rows.groupby(["time", "site"])
    differing = rows[cells["value"].transform("nunique") > 1].sort_values("line")
    if len(differing):
        _, first = next(iter(differing.groupby(["time", "site"], sort=False)))
        warnings.warn(
            f"Lines {' and '.join(map(str, first['line'][:5]))} have different values for one site "
            f"and time ({len(differing)} lines in all do). All are kept, and their mean is fitted.",
            stacklevel=3,
        )
    means = cells["value"].mean().reset_index()
    table = np.full((time_of.max() + 1, site_of.max() + 1), np.nan)
    table[means["time"], means["site"]] = means["value"]
    return table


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
