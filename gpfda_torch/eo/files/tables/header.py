"""Find the header of a table among its first lines, and with it the separator."""

import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from itertools import chain, product
from typing import NamedTuple

from gpfda_torch.eo.files.tables.dates import is_date, is_month
from gpfda_torch.eo.files.tables.numbers import is_number
from gpfda_torch.eo.files.tables.roles import TIME_ROLES, find_roles, given_axes, needed_axes
from gpfda_torch.eo.files.tables.text import read_rows

_HEADER_WITHIN = 1000  # lines from the top
_HEADER_LINES = 20  # a name may have line breaks within its quotes


class Header(NamedTuple):
    """The names of the columns, the last line that they are on, and what parts them."""

    line: int
    separator: str
    names: list[str]


def find_header(lines: list[str], named: Mapping[str, str], sites: Collection[str] = ()) -> Header:
    """The first row that names a position and a time, or has dates for names.

    If there is none, it is the first that could head series, which may be named after `sites`.
    """
    nearest = series = None
    placed = False
    for header in possible_headers(lines):
        roles = find_roles(["" if name in sites else name for name in header.names], named)
        lacking = [role for role in needed_axes(roles) if role not in roles]
        is_wide = ("site" in roles or not lacking) and bool(dated_columns(header.names, roles))
        if not (is_wide or roles.keys() & TIME_ROLES):
            lacking.append("time")
        lacking += [r for r, name in named.items() if name and r not in {*roles, *lacking}]
        if not lacking:
            return header
        placed |= "time" not in lacking and not {"lon", "lat"} <= set(lacking)
        if series is None and lacking == ["lon", "lat"]:
            titles = [name for name in header.names if name not in sites]
            if header.names[1:] and (is_wide or not any(map(_is_figures, titles))):
                series = header
        rank = len(lacking) + ("site" not in roles), -len(roles)
        if nearest is None or rank < nearest[0]:
            nearest = rank, lacking, header
    by_site = _above_dates(lines, named)
    if by_site and (series is None or series.line >= by_site.line):
        return by_site
    if series is not None and not placed:
        return series
    if nearest is None:
        raise ValueError("The file is empty. It needs a header and rows of readings.")
    _, lacking, header = nearest
    flags = " ".join(f"--column {role}=NAME" for role in lacking)
    wrong = "".join(f" None is named {named[role]!r}." for role in lacking if named.get(role))
    if "lon" in lacking or "lat" in lacking:
        flags += ", or give a table of positions with --sites FILE"
    raise ValueError(
        f"The table has no column for {' or '.join(lacking)}: the nearest to a header is line "
        f"{header.line}, with {header.names[:30]}.{wrong} Say which is meant, with {flags}."
    )


def column_names(lines: list[str]) -> list[str]:
    """Those in the header or, if no row names a time, in the first that has the most."""
    with suppress(ValueError):
        return find_header(lines, {}).names
    marked = (h.names for h in possible_headers(lines[:_HEADER_LINES]) if h.separator != " ")
    return max(marked, key=len, default=[])


def dated_columns(names: list[str], roles: Mapping[str, int]) -> dict[int, tuple[str, str]]:
    """The variable, if any, and the time that each column of a wide table is named after.

    >>> dated_columns(["id", "2020-01-01", "ndvi_2020_01_17"], {"site": 0})
    {1: ('', '2020-01-01'), 2: ('ndvi', '2020-01-17')}
    """
    if given := roles.keys() & TIME_ROLES:
        months = {i: ("", name) for i, name in enumerate(names) if is_month(name)}
        return months if given == {"year"} and len(months) > 2 else {}
    found = {}
    for index, name in enumerate(names):
        # R puts an X before a name that starts with a digit.
        parts = re.fullmatch(r"(?:X|(.*?)[ _.-]?)(\d{4}[\d_./-]*)", name)
        is_serial = bool(given_axes(roles)) and re.fullmatch(r"[2-6]\d{4}", name)  # a spreadsheet's
        if is_serial or is_date(name):
            found[index] = "", name.replace("_", "-")
        elif parts and is_date(parts[2]):
            found[index] = parts[1] or "", parts[2].replace("_", "-")
        elif (parts := re.fullmatch(r"([\d_-]{6,})_(\D.*)", name)) and is_date(parts[1]):
            found[index] = parts[2], parts[1].replace("_", "-")
    if len(found) < 2:
        return {}
    # A mistyped date is to be refused with the others, and not taken for another kind of column.
    mistyped = (i for i, name in enumerate(names) if i not in found and _is_figures(name))
    return dict(sorted((found | {i: ("", names[i]) for i in mistyped}).items()))


def possible_headers(lines: list[str]) -> Iterator[Header]:
    """Each of the first rows, split in each way."""
    declared = re.match(r'"?sep=(.)', "".join(lines[:1]), re.IGNORECASE)
    starts = range(min(len(lines), _HEADER_WITHIN))
    # A comment that lists the columns, or a title split at its spaces, is the last resort.
    ordered = sorted(starts, key=lambda start: lines[start].startswith("#"))
    marks = [*(declared.groups() if declared else ()), *",;\t|"]
    for start, separator in chain(product(ordered, marks), product(ordered, " ")):
        with suppress(ValueError, StopIteration):
            line, cells = next(read_rows(lines[start : start + _HEADER_LINES], separator))
            names = [cell.strip() for cell in cells]
            while not names[-1]:
                names.pop()
            breaks = len(re.findall(r"\r\n?|\n", "".join(cells)))
            yield Header(start + line + breaks, separator, names)


def position_rows(rows: Mapping[int, list[str]]) -> dict[str, int]:
    """The two of these lines that start with the name of an axis, and go on with numbers."""
    counts = {line: sum(map(is_number, cells[1:9])) for line, cells in rows.items()}
    lines = [line for line, count in counts.items() if count]
    roles = find_roles([rows[line][0] for line in lines], {})
    found = {axis: lines[roles[axis]] for axis in given_axes(roles)}
    # With one number each, they are notes above the table of a single site.
    return found if any(counts[line] > 1 for line in found.values()) else {}


def _above_dates(lines: list[str], named: Mapping[str, str]) -> Header | None:
    """The header of a table with a column for each site, whose first column may have no name."""
    for header in possible_headers(lines[:_HEADER_LINES]):
        with suppress(ValueError, StopIteration):
            below = dict(read_rows(lines[header.line :][:4], header.separator))
            first = next(iter(below.values()))
            unnamed = not header.names[0] and is_date(first[0].strip())
            unnamed &= not find_roles(header.names, named) and len(first) == len(header.names)
            if header.names[1:] and (unnamed or min(below) in position_rows(below).values()):
                return header._replace(names=["time", *header.names[1:]])
    return None


def _is_figures(name: str) -> bool:
    return bool(re.fullmatch(r"[\d\W]+", name))
