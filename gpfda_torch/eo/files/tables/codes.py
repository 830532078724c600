"""Codes for gaps in a column of readings. They go before rows of one site and time are averaged."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from gpfda_torch.eo.arrays.codes import find_codes
from gpfda_torch.eo.files.flags.codes import note_absent
from gpfda_torch.eo.files.flags.request import Request
from gpfda_torch.eo.files.tables.column import Column, plain
from gpfda_torch.eo.files.tables.numbers import as_floats

_CUSTOMARY = re.compile(r"-99(\.9+)?|-?9{3,}(\.9+|\.0+)?|-3276[78]")


def without_words(column: Column, words: Sequence[str]) -> Column:
    """`column` with the cells emptied that hold one of the `words`, in any case."""
    spellings = {cell: plain(cell) for cell in column.distinct}
    for word in words:
        if plain(word) not in spellings.values():
            note_absent(word)
    codes = set(map(plain, words))
    return replace(column, cells=["" if spellings[c] in codes else c for c in column.cells])


def without_codes(
    column: Column,
    readings: list[str],
    passing: NDArray[np.bool_],
    request: Request,
    averaged: bool,
) -> NDArray[np.float64]:
    """The `readings` as numbers, with NaN for the declared codes and those the fill would miss.

    It finds those that are repeated among the `passing` rows, unless some rows are `averaged`.
    """
    numbers = as_floats(readings)
    for code in request.codes:
        if code not in numbers:
            note_absent(f"{code:g}")
    numbers[np.isin(numbers, [*request.codes, *request.saved_codes])] = np.nan
    kept = np.where(passing, numbers, np.nan)
    found = set() if request.trust else set(find_codes(kept, request.bounds))
    customary = set(customary_codes(readings, kept)) - set(request.bounds)
    for code in sorted(customary | found if averaged else customary - found):
        rows = np.flatnonzero(kept == code)
        count = f"{len(rows):,} times" if len(rows) > 1 else "once"
        verdict = (
            "It is kept as a reading. If it marks a gap, give"
            if request.trust
            else "It is taken as a gap. To keep it give --outliers trust, and to confirm it"
        )
        warnings.warn(
            f"{column.place(column.cells[rows[0]])}: {readings[rows[0]]} occurs {count}, far from "
            f"all other values, like a code for a gap. {verdict} --missing {readings[rows[0]]}.",
            stacklevel=3,
        )
        if not request.trust:
            numbers[rows] = np.nan
    return numbers


def customary_codes(readings: list[str], numbers: NDArray[np.float64]) -> list[float]:
    """Far values such as -9999, whose digits give them away where they are too few to be found."""
    coded = np.array([bool(_CUSTOMARY.fullmatch(reading)) for reading in readings])
    others = numbers[~coded & ~np.isnan(numbers)]
    if not others.size or not (span := np.ptp(others)):
        return []
    far = coded & ((numbers < others.min() - 3 * span) | (numbers > others.max() + 3 * span))
    return np.unique(numbers[far]).tolist()
