"""The names and positions of the sites."""

import re
import unicodedata
import warnings

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gpfda_torch.eo.files.tables.column import Column, plain
from gpfda_torch.eo.files.tables.numbers import as_floats, read_degrees, read_numbers
from gpfda_torch.eo.files.tables.sheet import Sheet


def read_names(column: Column) -> list[str]:
    """The site of each row."""
    if "" in column.distinct:
        raise column.error("", "names no site. Give the row one, or remove it.")
    # Accents may be stored within their letters or after them.
    return [unicodedata.normalize("NFC", name) for name in column.cells]


def read_positions(sheet: Sheet, decimal: str | None, likely: str | None) -> dict[str, list[str]]:
    """The two coordinates of each row, respelled, or "" where the row leaves one out."""
    columns = {axis: sheet.column(sheet.roles[axis]) for axis in sheet.axes}
    if "lon" not in columns:
        return {axis: read_numbers(column, decimal, likely) for axis, column in columns.items()}
    positions = {}
    for axis, hemispheres, limit in (("lon", "ew", 360), ("lat", "ns", 90)):
        positions[axis] = _signed(
            columns[axis], read_degrees(columns[axis], hemispheres), hemispheres[1]
        )
        beyond = np.abs(as_floats(positions[axis])) > limit
        if beyond.any():
            raise columns[axis].error(
                columns[axis].cells[beyond.argmax()],
                f"is beyond ±{limit}°. Check that lon and lat are not swapped. Name "
                "projected coordinates with --column x=NAME --column y=NAME.",
            )
    return positions


def position_of_sites(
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
        f"{sheet.lines[first]}. Correct its position, or give it a second name if it moved. "
        "If another column names the sites, give --column site=NAME, or --column site= to tell "
        "them apart by position."
    )


def note_shared_positions(sites: NDArray[np.str_], coordinates: dict[str, NDArray]) -> None:
    """Two names at one position are often one site that was renamed or is spelt in two ways."""
    places = pd.DataFrame({a: c % 360 if a == "lon" else c for a, c in coordinates.items()})
    groups = places.round(9).groupby(list(coordinates)).indices.values()
    if shared := [
        " and ".join(map(repr, sites[own][:4].tolist())) for own in groups if own[1:].size
    ]:
        more = f", as are those at {len(shared) - 1:,} more positions" * (len(shared) > 1)
        warnings.warn(
            f"The sites {shared[0]} are at one position{more}. They are filled as separate sites. "
            "If they are one, give them one name.",
            stacklevel=3,
        )


def _signed(column: Column, angles: list[str], side: str) -> list[str]:
    """Under a title such as "Longitude (°W)", angles without a sign are negative."""
    word = {"w": "w(est)?", "s": "s(outh)?"}[side]
    is_bare = all(re.fullmatch(r"[\d.,]*", cell) for cell in column.distinct)
    if not (is_bare and re.search(rf"(\W|_|deg){word}\W*$", plain(column.name))):
        return angles
    warnings.warn(f"By its name, the column {column.name!r} was made negative.", stacklevel=2)
    return [angle and f"-{angle}" for angle in angles]
