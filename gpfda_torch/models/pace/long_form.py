"""Curves in long form: a row for each observation, with its curve or site, time and value."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from torch import Tensor

from gpfda_torch.models.common.arrays import as_array
from gpfda_torch.models.common.labels import aligned_rows


class LongForm(NamedTuple):
    """The n observed rows of N curves, in float64. A curve may have no row."""

    index: Tensor  # type: ignore[assignment]  # (n,): the curve of each row, from 0 to N - 1
    t: Tensor  # (n,)
    y: Tensor  # (n,)
    n_curves: int

    def of_curves(self, curves: Tensor) -> "LongForm":
        """The rows of these distinct curves, which are numbered again in this order."""
        places = curves.new_full((self.n_curves,), -1)
        places[curves] = torch.arange(len(curves), device=curves.device)
        index = places[self.index]
        return LongForm(index[index >= 0], self.t[index >= 0], self.y[index >= 0], len(curves))


def labelled_curves(curve: Any, t: Any, y: Any, device: torch.device) -> tuple[pd.Index, LongForm]:
    """Check the arguments of `PACE.fit`. Returns the distinct labels, sorted, and the rows."""
    curve, t, y = aligned_rows(curve=curve, t=t, y=y)
    labels = as_labels("curve", curve)
    try:
        index, distinct = labels.factorize(sort=True)
    except TypeError:  # labels of kinds that cannot be compared stay in order of appearance
        index, distinct = labels.factorize()
    return distinct, observed_rows("curve", index, len(distinct), t, y, device)


def as_labels(name: str, values: Any) -> pd.Index:
    """Labels of any hashable kind, as a flat index. One label alone counts as a list of one."""
    if isinstance(values, Tensor):
        values = values.detach().cpu().numpy()
    if getattr(values, "ndim", 1) > 1:
        raise ValueError(f"{name} must be a vector of labels, not of shape {values.shape}.")
    if not pd.api.types.is_list_like(values):
        values = np.atleast_1d(values)
    elif isinstance(values, list | tuple):
        values = [label.item() if isinstance(label, Tensor) else label for label in values]
        if nested := [label for label in values if not pd.api.types.is_hashable(label)]:
            raise ValueError(f"{name} must be a vector of labels, but holds {nested[0]!r}.")
    if isinstance(getattr(values, "dtype", None), pd.CategoricalDtype):
        values = np.asarray(values)
    return pd.Index(values, tupleize_cols=False)


def observed_rows(
    name: str, index: NDArray, n_curves: int, t: Any, y: Any, device: torch.device
) -> LongForm:
    """Drop the rows whose y is NaN. `index` is -1 where the argument `name` is missing."""
    t, y = as_array("t", t), as_array("y", y)
    if not t.shape == y.shape == index.shape:
        raise ValueError(
            f"{name}, t and y must be in long form, with one entry for each observation, but "
            f"{name} has {len(index)} rows, t has shape {t.shape} and y has shape {y.shape}."
        )
    seen = ~np.isnan(y)
    faults = {
        f"{name} is missing or not finite": index < 0,
        "t is not finite": ~np.isfinite(t),
        "y is infinite": np.isinf(y),
    }
    for fault, rows in faults.items():
        if (rows & seen).any():
            row = (rows & seen).argmax()
            raise ValueError(f"{fault} in row {row}, where t is {t[row]} and y is {y[row]}.")
    index_, t_, y_ = (torch.as_tensor(part[seen], device=device) for part in (index, t, y))
    return LongForm(index_.long(), t_, y_, n_curves)
