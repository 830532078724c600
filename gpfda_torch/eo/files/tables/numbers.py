"""Numbers with either decimal mark, marks between thousands, and words for a gap."""

import math
import re
import shlex

import numpy as np
from numpy.typing import NDArray

from gpfda_torch.eo.files.tables.column import Column, plain

_MISSING = {
    *("", "-", "--", "---", ".", "..", "...", "?", "m", "na", "n/a", "n.a.", "#n/a", "#na", "<na>"),
    *("nan", "-nan", "nd", "n.d.", "n/d", "nil", "none", "null", r"\n", "missing", "no data"),
    "nodata",
}


def _grammar(point: str, group: str) -> re.Pattern[str]:
    # Groups of two are those of lakhs and crores.
    grouped = rf"[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+|[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}"
    return re.compile(
        rf"([+-]?)(?=[{point}]?\d)({grouped}|\d*)(?:[{point}](\d*))?(e[+-]?\d+)?", re.ASCII
    )


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}


def is_missing(cell: str) -> bool:
    """Whether `cell` is empty, or a usual word for a gap."""
    return plain(cell) in _MISSING


def is_number(cell: str) -> bool:
    """Whether `cell` is a number with either decimal mark."""
    return any(respell(cell, decimal) for decimal in _GRAMMARS)


def respell(cell: str, decimal: str) -> str | None:
    """The same digits as Python writes them, or None if `cell` is not a finite number.

    >>> respell("1.234,50", ","), respell("1.234,50", ".")
    ('1234.50', None)
    """
    text = plain(cell)
    if accounting := re.fullmatch(r"\((.+)\)|(.+)-", text):
        text = f"-{accounting[1] or accounting[2]}"
    match = _GRAMMARS[decimal].fullmatch(text)
    if match is None:
        return None
    sign, whole, fraction, exponent = match.groups("")
    digits = re.sub(r"\D", "", whole) or "0"
    number = f"{sign.strip('+')}{digits}{'.' if fraction else ''}{fraction}{exponent}"
    return number if math.isfinite(float(number)) else None


def as_floats(numbers: list[str]) -> NDArray[np.float64]:
    """Respelled numbers, with NaN for the empty ones."""
    return np.array([float(number or "nan") for number in numbers])


def read_numbers(
    column: Column, decimal: str | None, likely: str | None = None, measured: bool = False
) -> list[str]:
    """Each cell respelled, or "" in a gap.

    Without a `decimal` mark, the cells that can be read in only one way decide it. If there are
    none, as with 1,234 alone, it is the `likely` one that the rest of the file points to.
    Only a column of `measured` values can have its codes for gaps named.
    """
    cells = [cell for cell in column.distinct if not is_missing(cell)]
    readings = {mark: {cell: respell(cell, mark) for cell in cells} for mark in _GRAMMARS}
    points, commas = readings["."], readings[","]
    for cell in cells:
        if not (points[cell] or commas[cell]):
            remedy = f"give --missing {shlex.quote(cell[:60])}" if measured else "empty it"
            raise column.error(cell, f"is not a number. Correct it, or {remedy} to mark a gap.")

    if decimal is None:
        needs_point = next((cell for cell in cells if not commas[cell]), None)
        needs_comma = next((cell for cell in cells if not points[cell]), None)
        if needs_point and needs_comma:
            raise column.error(
                needs_comma,
                f"has a decimal comma, but {needs_point!r} ({column.place(needs_point).lower()}) "
                "has a decimal point. Use one of them throughout.",
            )
        decimal = "." if needs_point else "," if needs_comma else likely

    for cell in cells:
        if decimal is None and points[cell] != commas[cell]:
            raise column.error(
                cell,
                f"may be {points[cell]} or {commas[cell]}. "
                "Name the decimal mark with --decimal . or --decimal ,",
            )
        if decimal and not readings[decimal][cell]:
            raise column.error(
                cell,
                f"is not a number with the decimal mark {decimal!r}. "
                "Correct it, or name the other mark with --decimal.",
            )
    numbers = readings[decimal or "."]
    return [numbers.get(cell) or "" for cell in column.cells]


def settled_decimal(column: Column) -> str | None:
    """The one mark that the numbers of `column` need, if they need one."""
    numbers = list(filter(is_number, column.distinct))
    possible = [mark for mark in _GRAMMARS if all(respell(cell, mark) for cell in numbers)]
    return possible[0] if len(possible) == 1 else None


def read_degrees(column: Column, hemispheres: str) -> list[str]:
    """Each angle respelled, or "" in a gap. `hemispheres` is "ew" or "ns".

    Angles are below a thousand, so a point and a comma are both decimal marks.
    """
    angles = {}
    for cell in column.distinct:
        match = re.fullmatch(rf"(.*?) ?°? ?([{hemispheres}]?)", plain(cell), re.DOTALL)
        number, side = match.groups() if match else (cell, "")
        sign = "-" if side == hemispheres[1] else "+" if side else ""
        angles[cell] = respell(sign + number.replace(",", "."), ".") or ""
        if not angles[cell] and not is_missing(cell):
            raise column.error(cell, "is not a number. Write it in decimal degrees, as in -87.55.")
    return [angles[cell] for cell in column.cells]
