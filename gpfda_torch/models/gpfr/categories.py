"""Text among the scalar covariates, as indicator columns."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gpfda_torch.models.common.arrays import as_array, column_names

Levels = list[list[str] | None]  # for each column its categories, or None if it holds numbers


def levels_of(scalars: Any) -> Levels | None:
    """The categories in each column, if any column holds something other than numbers or times."""
    if scalars is None or _are_numbers(scalars):
        return None
    table = _table(scalars, None)
    return [
        None if _are_numbers(column) else _categories(label, column)
        for label, (_, column) in zip(_labels(table), table.items(), strict=True)
    ]


def indicators(scalars: Any, levels: Levels, intercept: bool) -> tuple[NDArray, list[str]]:
    """The numbers for `scalars`, (M, p), or (p,) for one curve, and the names of the columns.

    A column's first category is the reference, and has no indicator. Without an `intercept`, the
    first such column keeps them all.
    """
    table = _table(scalars, len(levels))
    if table.shape[1] != len(levels):
        raise ValueError(
            f"scalars must hold {len(levels)} covariate(s), as in fit, not {table.shape[1]}."
        )
    columns, names, first = [], [], int(intercept)
    for label, (_, column), own in zip(_labels(table), table.items(), levels, strict=True):
        if own is None:
            columns.append(as_array(f"The column {label!r} of scalars", column))
            names.append(label)
            continue
        missing, codes = column.isna().to_numpy(), pd.Index(own).get_indexer(column.astype(str))
        if (unknown := (codes < 0) & ~missing).any():
            raise ValueError(
                f"The column {label!r} of scalars holds {column[unknown].iloc[0]!r}, but the fit "
                f"saw only {own}."
            )
        columns += [np.where(missing, np.nan, codes == k) for k in range(first, len(own))]
        names += [f"{label}_{level}" for level in own[first:]]
        first = 1
    depth = np.asarray(scalars, dtype=object).ndim
    is_one_curve = depth == 0 or (depth == 1 and len(levels) > 1)
    numbers = np.column_stack(columns)
    return numbers[0].squeeze() if is_one_curve else numbers, names


def _are_numbers(values: Any) -> bool:
    try:
        as_array("scalars", values)
    except ValueError:
        return False
    return True


def _table(scalars: Any, width: int | None) -> pd.DataFrame:
    """A vector is a column, unless it is one curve's values of several covariates."""
    if isinstance(scalars, pd.DataFrame):
        return scalars
    if isinstance(scalars, pd.Series | pd.Categorical) and width in (None, 1):
        return pd.Series(scalars).to_frame()
    values = np.asarray(scalars, dtype=object)
    if values.ndim > 2 or any(np.ndim(value) for value in values.flat):
        raise ValueError("scalars must have shape (M, p) or (M,), with a number or a word in each.")
    if values.ndim < 2:
        values = values.reshape((-1, 1) if width in (None, 1) else (1, -1))
    return pd.DataFrame(values)


def _labels(table: pd.DataFrame) -> list[str]:
    return column_names(table) or [f"scalars[{k}]" for k in range(table.shape[1])]


def _categories(label: str, column: pd.Series) -> list[str]:
    present, name = column.dropna(), f"The column {label!r} of scalars"
    if isinstance(column.dtype, pd.CategoricalDtype):
        found = [str(level) for level in present.cat.remove_unused_categories().cat.categories]
    else:
        words = present[pd.to_numeric(present.astype(str), errors="coerce").isna()]
        if len(words) < len(present) or not all(isinstance(word, str) for word in words):
            raise ValueError(
                f"{name} must hold only real numbers or only text, but it has {words.iloc[0]!r}. "
                'Mark a missing number with NaN, or call .astype("category") for categories.'
            )
        found = sorted(set(present))
    if len(found) < 2:
        raise ValueError(f"{name} holds only {found}, so it has no effect to estimate. Drop it.")
    if len(found) == len(present) > 2:
        raise ValueError(f"{name} differs on every curve, as an identifier does. Drop it.")
    return found
