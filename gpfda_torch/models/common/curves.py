"""Curves as groups of replicates, each of which shares its inputs."""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray

from gpfda_torch.inference.likelihood.model import Replicates
from gpfda_torch.models.common.arrays import as_array, is_nested, padded, refuse, refuse_infinities
from gpfda_torch.models.common.fdata import fdata_points, is_fdata
from gpfda_torch.models.common.labels import (
    aligned_columns,
    aligned_rows,
    along_columns,
    checked_points,
    column_order,
)


class Curves(NamedTuple):
    """Checked data. A curve with no observation is in no group."""

    groups: list[Replicates]
    rows: list[list[int]]  # which curves each group holds
    shape: tuple[int, ...]  # () for one curve given as a vector, otherwise (R,)


def as_curves(x: Any, y: Any, y_std: Any, device: torch.device) -> Curves:
    """Check the arguments of `GPR.fit`, drop what is not observed, and group the curves."""
    if not _are_lists_of_curves(x, y):
        x, y, y_std = by_label(x, y, y_std)
    else:
        has_own_errors = is_nested(y_std) and len(y_std) == len(y)
        errors = y_std if has_own_errors else [None] * len(y)
        x, y, errors = zip(*map(by_label, x, y, errors), strict=True)
        y_std = errors if has_own_errors else y_std
        x, y = padded("x", x), padded("y", y)
        y_std = padded("y_std", y_std) if is_nested(y_std) else y_std
        x = x[..., None] if x.ndim == 2 else x
    x, y = as_array("x", x), as_array("y", y)
    inputs, values = _aligned(x, y), np.atleast_2d(y)
    refuse_infinities("y", y)
    seen = ~np.isnan(values)
    if not seen.any():
        raise ValueError(f"y, of shape {y.shape}, has no observed value.")
    needed = seen if inputs.ndim == 3 else seen.any(0)
    refuse("x", ~np.isfinite(inputs) & needed[..., None], inputs, "finite where y is observed")
    known = None if y_std is None else _variances(as_array("y_std", y_std), seen)

    def design(row: int) -> tuple[NDArray, NDArray | None]:
        own = seen[row]
        points = inputs[row] if inputs.ndim == 3 else inputs
        return points[own], None if known is None else known[row, own]

    alike = defaultdict(list)
    for row in np.flatnonzero(seen.any(1)).tolist():
        alike[tuple(part.tobytes() for part in design(row) if part is not None)].append(row)
    groups = []
    for rows in alike.values():
        points, noise = design(rows[0])
        observed = values[rows][seen[rows]].reshape(len(rows), -1)
        parts = [part for part in (points, observed, noise) if part is not None]
        groups.append(Replicates(*(torch.as_tensor(part, device=device) for part in parts)))
    return Curves(groups, list(alike.values()), y.shape[:-1])


def by_label(x: Any, y: Any, y_std: Any) -> tuple[Any, Any, Any]:
    """The arguments of `GPR.fit` in one order, whatever the orders of their labels."""
    if is_fdata(y):
        points, values = fdata_points(y), as_array("y", y)
        if values.ndim > 1 + points.shape[1]:
            raise ValueError(
                f"y has {values.shape[-1]} coordinates. Pass one, such as y.coordinates[0]."
            )
        return checked_points("y", points, "x", x), values.reshape(len(values), -1), y_std
    if not isinstance(y, pd.DataFrame):
        if isinstance(y, pd.Series) or getattr(y, "ndim", None) == 1:
            y, x, y_std = aligned_rows(y=y, x=x, y_std=y_std)
        return x, y, y_std
    if isinstance(y_std, pd.DataFrame):
        y, y_std = aligned_columns(y=y, y_std=aligned_rows(y=y, y_std=y_std)[1])
    else:
        y_std = along_columns("y_std", y_std, "y", y)
    if isinstance(x, pd.DataFrame) and x.shape == y.shape and len(x) != y.shape[1]:
        return aligned_columns(y=y, x=aligned_rows(y=y, x=x)[1])[1], y, y_std  # a row a curve
    x = along_columns("x", x, "y", y)
    if x is not None and (order := column_order(y, "x", x)) is not None:
        x = as_array("x", x)[order.argsort()]
    return x, y, y_std


def _aligned(x: NDArray, y: NDArray) -> NDArray:
    """The inputs as (n, Q) if the curves share them, and otherwise as (R, n, Q)."""
    if y.ndim in (1, 2) and x.size:
        if x.ndim in (1, 2) and len(x) == y.shape[-1]:
            return x.reshape(len(x), -1)
        if y.ndim == 2 and y.shape[1] > 1 and x.ndim in (2, 3) and x.shape[:2] == y.shape:
            return x.reshape(*y.shape, -1)
    hint = " Curves are rows: pass y.T." if y.ndim == 2 and x.shape[:1] == y.shape[:1] else ""
    raise ValueError(
        f"x has shape {x.shape} and y has shape {y.shape}, but x must be (n,) or (n, Q), "
        f"and y (n,) or (R, n), with n at least 1.{hint}"
    )


def _variances(std: NDArray, seen: NDArray) -> NDArray:
    try:
        std = np.broadcast_to(std, seen.shape)
    except ValueError:
        raise ValueError(f"y_std has shape {std.shape}, but y has {seen.shape}.") from None
    refuse("y_std", seen & ~(np.isfinite(std) & (std >= 0)), std, "finite and not negative")
    return std**2


def _are_lists_of_curves(x: Any, y: Any) -> bool:
    if not (is_nested(x) and is_nested(y) and len(x) == len(y)):
        return False
    mismatch = next((k for k in range(len(x)) if len(x[k]) != len(y[k])), None)
    if mismatch is not None and any(len(curve) != len(x) for curve in y):
        raise ValueError(
            f"x[{mismatch}] has {len(x[mismatch])} points, but y[{mismatch}] has "
            f"{len(y[mismatch])}."
        )
    return mismatch is None
