"""Curves as groups of replicates, each of which shares its inputs."""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from gpfda_torch.inference.likelihood.model import Replicates
from gpfda_torch.models.common.arrays import as_array, is_nested, padded, refuse, refuse_infinities


class Curves(NamedTuple):
    """Checked data. A curve with no observation is in no group."""

    groups: list[Replicates]
    rows: list[list[int]]  # which curves each group holds
    shape: tuple[int, ...]  # () for one curve given as a vector, otherwise (R,)


def as_curves(x: Any, y: Any, y_std: Any, device: torch.device) -> Curves:
    """Check the arguments of `GPR.fit`, drop what is not observed, and group the curves."""
    if _are_lists_of_curves(x, y):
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
