"""Which columns of a table `--var` and `--covariate` mean."""

from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from gpfda_torch.eo.files.flags.request import Request
from gpfda_torch.eo.files.opening import expand
from gpfda_torch.eo.files.selection import check_distinct, means_all, note_chosen
from gpfda_torch.eo.files.tables.covariates import is_constant_within
from gpfda_torch.eo.files.tables.numbers import is_missing
from gpfda_torch.eo.files.tables.parameters import (
    Rows,
    all_parameters,
    named_parameters,
    rows_by_parameter,
)
from gpfda_torch.eo.files.tables.roles import columns_named
from gpfda_torch.eo.files.tables.sheet import Sheet


def choose_variables(
    sheet: Sheet,
    wanted: list[str],
    taken: set[int | None],
    others: list[int],
    groups: list[NDArray[np.intp]],
    request: Request,
) -> tuple[dict[str, int], dict[str, Rows]]:
    """The column of each variable, and its rows if the variables share a column."""
    rows = rows_by_parameter(sheet)
    if not rows:
        chosen = choose_values(sheet, wanted, taken, others, groups)
        return {sheet.header[index]: index for index in chosen}, {}
    names, titles = named_parameters(rows, wanted)
    if titles[1:] or (titles and not columns_named(titles[0], dict(enumerate(sheet.header)))):
        raise ValueError(
            f"The table holds the variables {list(rows)}, not {titles}. Give --var some of those, "
            "and at most one column of values."
        )
    labels = {sheet.roles.get("parameter"), sheet.roles.get("unit")}
    (index,) = choose_values(sheet, titles, taken | labels, others, groups)
    names = names or all_parameters(sheet, rows, index, request)
    return dict.fromkeys(names, index), {name: rows[name] for name in names}


def choose_values(
    sheet: Sheet,
    names: Sequence[str],
    taken: set[int | None],
    others: Collection[int],
    groups: Sequence[NDArray[np.intp]],
) -> list[int]:
    """The columns to fill. The `others` have another use. `groups` are the sites and times."""
    reserved = taken | set(others)
    if means_all(names, sheet.header):
        likeliest, *_, possible = sheet.candidates(taken)
        chosen = [i for i in likeliest if i not in others and _varies(sheet, i, groups)]
        left = [sheet.header[i] for i in possible if i not in chosen]
        note_chosen([sheet.header[i] for i in chosen], left)
        return chosen
    if names:
        chosen = [sheet.find_values(name, taken) for name in names]
        check_distinct([sheet.header[i] for i in chosen])
        return chosen
    # A test may be of the values themselves.
    spare = any(title and i not in reserved for i, title in enumerate(sheet.header))
    return [sheet.find_values(None, reserved if spare else taken)]


def find_covariate(sheet: Sheet, name: str, taken: set[int | None]) -> int:
    """The index of the column that `--covariate` names."""
    if name not in sheet.header and expand([Path(name)])[0].exists():
        raise ValueError(
            f"The covariate {name} is a file, but those of a table are its columns. "
            "Add its values at the stations as a column, and name that."
        )
    return sheet.find_column(name, taken, "--covariate")


def _varies(sheet: Sheet, index: int, groups: Sequence[NDArray[np.intp]]) -> bool:
    """Whether a column is more than a static map or a series that is repeated in every group."""
    column = sheet.column(index)
    gaps = set(filter(is_missing, column.distinct))
    known = np.array([cell not in gaps for cell in column.cells])
    cells = np.array(column.cells, dtype=object)[known]
    return not any(
        1 < len(np.unique(group[known])) <= len(cells) / 2
        and is_constant_within(cells, group[known])
        for group in groups
    )
