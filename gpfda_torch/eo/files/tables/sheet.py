"""Find the table of stations in a file: its header, its rows and what each column holds."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain, product

from gpfda_torch.eo.files.flags.recognition import has_flag_name
from gpfda_torch.eo.files.tables.column import Column, plain
from gpfda_torch.eo.files.tables.numbers import is_missing, is_number
from gpfda_torch.eo.files.tables.text import read_rows, split_lines

# The endings of a fill's columns, but for those of its draws.
_OF_GAPS = ("std", "filled", "lower", "upper", "outlier")
ADDED = (*_OF_GAPS, "smooth", "smooth_std", "smooth_lower", "smooth_upper")

# The names of each role, the best first, in lower case and without spaces, punctuation or units.
_NAMES = {
    "site": "site siteid sitecode siteno sitenumber stationid stationcode stationno stationnumber "
    "station stn stnid stid locationid sensorid sitename stationname location sensor id name",
    "lon": "lon longitude long lng londeg londd longitudedeg decimallongitude",
    "lat": "lat latitude latdeg latdd latitudedeg decimallatitude",
    "x": "x easting",
    "y": "y northing",
    "time": "time datetime timestamp timeutc datetimeutc",
    "date": "date datelocal dateutc obsdate datum fecha",
    "year": "year",
    "month": "month",
    "day": "day",
    "hour": "hour",
}
_TIME_ROLES = ("time", "date", "day", "month", "year")
_NOT_VALUES = {
    *" ".join(_NAMES.values()).split(),
    *("elev", "elevation", "alt", "altitude", "index", "unnamed0"),
}
_SUMMARY = re.compile(r"(grand |sub)?(totals?|sum|mean|average|count)\W*")
_HEADER_WITHIN = 1000  # lines from the top
_HEADER_LINES = 20  # a name may have line breaks within its quotes


@dataclass(frozen=True)
class Sheet:
    """The rows of readings under a header, all as wide as it."""

    header: list[str]
    rows: list[list[str]]
    lines: list[int]  # of the rows
    skipped: list[int]  # lines below the header that hold units, totals or notes
    separator: str
    roles: dict[str, int]

    @classmethod
    def from_text(cls, text: str) -> "Sheet":
        """Find the header, and with it the separator, and read the rows below it."""
        lines = split_lines(text)
        start, separator, header = _find_header(lines)
        roles = _find_roles(header)
        body = dict(read_rows(lines, separator, start))
        for cells in body.values():
            cells.extend([""] * (len(header) - len(cells)))
        kept = _readings(body, header, roles)
        if not kept:
            raise ValueError(f"The table has a header, on line {start}, but no rows of readings.")
        for line in kept:
            if any(map(str.strip, body[line][len(header) :])):
                raise ValueError(
                    f"Line {line} has {len(body[line])} cells, but the header has {len(header)}. "
                    f"Name every column, and put quotes around cells that hold {separator!r}."
                )
        rows = [body[line][: len(header)] for line in kept]
        return cls(header, rows, kept, sorted(body.keys() - set(kept)), separator, roles)

    @property
    def axes(self) -> tuple[str, ...]:
        """The roles that give a position. A single series has none."""
        return _given_axes(self.roles)

    def column(self, index: int) -> Column:
        """The column at `index`."""
        return Column(self.header[index], [row[index].strip() for row in self.rows], self.lines)

    def times(self) -> tuple[Column, int | None]:
        """The times, and their column's index unless they are put together from other columns."""
        parts = {
            role: self.column(self.roles[role])
            for role in (*_TIME_ROLES, "hour")
            if role in self.roles
        }
        clock = parts.get("time")
        if clock and not re.fullmatch(r"\d\d?(:.*|\s*[ap]m)|\d{1,4}", plain(clock.cells[0])):
            return clock, self.roles["time"]
        if "date" in parts:
            used = ["date"]
        elif {"year", "month"} <= parts.keys():
            used = [role for role in ("year", "month", "day") if role in parts]
        else:
            used = [next(role for role in _TIME_ROLES if role in parts)]
            return parts[used[0]], self.roles[used[0]]

        cells = ["-".join(row) for row in zip(*(parts[role].cells for role in used), strict=True)]
        if ":" not in cells[0] and (clock := clock or parts.get("hour")):
            used.append("time" if "time" in parts else "hour")
            cells = [f"{day} {_clock(t)}" for day, t in zip(cells, clock.cells, strict=True)]
        name = " + ".join(parts[role].name for role in used)
        return Column(name, cells, self.lines), self.roles[used[0]] if len(used) == 1 else None

    def find_column(self, name: str, taken: set[int | None], flag: str) -> int:
        """The index of the column that the command's `flag` names."""
        free = self._free(taken)
        for fold in (str.strip, plain, _key):
            found = [i for i, title in free.items() if fold(name) and fold(title) == fold(name)]
            if len(found) == 1:
                return found[0]
            if found:
                raise ValueError(f"{len(found)} columns are named {name!r}. Rename all but one.")
        raise ValueError(
            f"The table has no column of values named {name!r}. "
            f"Choose one of {list(free.values())} with {flag}."
        )

    def flags(self, taken: set[int | None]) -> list[int]:
        """The columns that are named like quality flags, and hold words or whole numbers."""
        return [
            i
            for i, name in self._free(taken).items()
            if has_flag_name(name)
            and any(cells := self.column(i).distinct)
            and not any(re.fullmatch(r"-?\d*[.,]\d*[1-9]\d*", cell) for cell in cells)
        ]

    def find_values(self, var: str | None, taken: set[int | None]) -> int:
        """The index of the column named `var`, or else of the only one that can hold values."""
        if var is not None:
            return self.find_column(var, taken, "--var")
        free = self._free(taken)
        found = next(filter(None, self.candidates(taken)), [])
        if len(found) == 1:
            return found[0]
        if not free:
            raise ValueError(f"The table has no column of values, only {self.header}. Add one.")
        raise ValueError(
            f"The values could be in any of the columns {[free[i] for i in found]}. "
            "Choose one with --var. To fill several together, repeat it or give --var all."
        )

    def candidates(self, taken: set[int | None]) -> list[list[int]]:
        """The columns that could hold values: first those with numbers, then ever less likely."""
        free, flags = self._free(taken), self.flags(taken)
        added = tuple(f"{name}_{end}" for name in free.values() for end in (*ADDED, "draw_"))
        others = [i for i, name in free.items() if not name.startswith(added)]
        named = [i for i in others if _key(free[i].removesuffix("_input")) not in _NOT_VALUES]
        numeric = [i for i in named if _holds_numbers(self.column(i))]
        return [[i for i in numeric if i not in flags], numeric, named, others]

    def _free(self, taken: set[int | None]) -> dict[int, str]:
        return {i: name for i, name in enumerate(self.header) if name and i not in taken}


def _key(name: str) -> str:
    return re.sub(r"\(.*\)|\[.*\]|[\W_]", "", plain(name))


def _holds_numbers(column: Column) -> bool:
    """Faulty ones such as "5 mm" count, so that another column is not filled in their place."""
    cells = [cell for cell in column.distinct if not is_missing(cell)]
    faulty = sum(bool(re.match(r"\W{0,2}\d", cell)) for cell in cells)
    return faulty > len(cells) / 2 or any(map(is_number, cells))


def _clock(cell: str) -> str:
    """A time of day that may be written as 9 or 0930."""
    if not cell.isdecimal():
        return cell
    return f"{cell}:00" if len(cell) <= 2 else f"{cell[:-2]}:{cell[-2:]}"


def _find_roles(header: list[str]) -> dict[str, int]:
    keys = [_key(name) for name in header]
    roles = {}
    for role, names in _NAMES.items():
        if found := [keys.index(name) for name in names.split() if name in keys]:
            roles[role] = found[0]
    return roles


def _axes(roles: dict[str, int]) -> tuple[str, str]:
    projected = {"x", "y"} <= roles.keys() and not {"lon", "lat"} <= roles.keys()
    return ("x", "y") if projected else ("lon", "lat")


def _given_axes(roles: dict[str, int]) -> tuple[str, ...]:
    return _axes(roles) if set(_axes(roles)) <= roles.keys() else ()


def _heads_a_series(header: list[str]) -> bool:
    """Whether these are the names of a time and something else, and of no position."""
    roles = _find_roles(header).keys()
    placed = roles & {"lon", "lat"} or {"x", "y"} <= roles
    titles = len(header) > 1 and not any(re.fullmatch(r"[\d\W]+", name) for name in header)
    return titles and bool(roles & _TIME_ROLES) and not placed


def _lacking(header: list[str]) -> list[str]:
    roles = _find_roles(header)
    lacking = [role for role in ("site", *_axes(roles)) if role not in roles]
    return lacking if roles.keys() & _TIME_ROLES else [*lacking, "time"]


def _find_header(lines: list[str]) -> tuple[int, str, list[str]]:
    """The first row that names every needed column: its last line, separator and names.

    If no row names both a time and a position, it is the first that could head a single series.
    """
    nearest = series = None
    placed = False
    for line, separator, header in _possible_headers(lines):
        lacking = _lacking(header)
        if not lacking:
            return line, separator, header
        placed |= "time" not in lacking and not {"lon", "lat"} <= set(lacking)
        if series is None and _heads_a_series(header):
            series = line, separator, header
        if nearest is None or len(lacking) < len(nearest[0]):
            nearest = lacking, line, header
    if series is not None and not placed:
        return series
    if nearest is None:
        raise ValueError("The file is empty. It needs a header and rows of readings.")
    lacking, line, header = nearest
    raise ValueError(
        f"The table has no column for {' or '.join(lacking)}: the nearest to a header is line "
        f"{line}, with {header[:12]}. Name the columns site, lon, lat, time and a value."
    )


def _possible_headers(lines: list[str]) -> Iterator[tuple[int, str, list[str]]]:
    """Each of the first rows, split in each way, with its last line and the separator."""
    declared = re.match(r'"?sep=(.)', "".join(lines[:1]), re.IGNORECASE)
    starts = range(min(len(lines), _HEADER_WITHIN))
    # A comment that lists the columns, or a title split at its spaces, is the last resort.
    ordered = sorted(starts, key=lambda start: lines[start].startswith("#"))
    marks = [*(declared.groups() if declared else ()), *",;\t|"]
    for start, separator in chain(product(ordered, marks), product(ordered, " ")):
        with suppress(ValueError, StopIteration):
            line, cells = next(read_rows(lines[start : start + _HEADER_LINES], separator))
            header = [cell.strip() for cell in cells]
            while not header[-1]:
                header.pop()
            breaks = len(re.findall(r"\r\n?|\n", "".join(cells)))
            yield start + line + breaks, separator, header


def _readings(body: dict[int, list[str]], header: list[str], roles: dict[str, int]) -> list[int]:
    """The lines that are readings, or that lie among them and should be."""
    axes = [roles[axis] for axis in _given_axes(roles)]
    time = next(roles[role] for role in _TIME_ROLES if role in roles)

    def is_reading(cells: list[str]) -> bool:
        filled = [cell for cell in cells if cell.strip()]
        if _SUMMARY.fullmatch(plain(filled[0])) and not re.search(r"\d", cells[time]):
            return False
        located = any(is_number(cells[axis]) for axis in axes)
        if filled[0].startswith("#") and not located:
            return False
        return (len(filled) >= 3 or not axes) and (located or bool(re.search(r"\d", cells[time])))

    def is_note(cells: list[str]) -> bool:
        names = [cell.strip() for cell in cells[: len(header)]]
        comment = cells[0].startswith("#") and not is_reading(cells)
        return comment or names == header or all(map(is_missing, names))

    lines = [line for line, cells in body.items() if not is_note(cells)]
    first = next((line for line in lines if is_reading(body[line])), 0)
    last = next((line for line in reversed(lines) if is_reading(body[line])), 0)
    return [line for line in lines if first <= line <= last]
