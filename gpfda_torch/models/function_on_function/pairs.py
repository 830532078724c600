"""Checked pairs of curves: a covariate and its response."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from gpytorch.models import ExactGP
from numpy.typing import NDArray
from torch import Tensor

from gpfda_torch.models.common.arrays import as_array, is_nested, refuse, refuse_infinities

_MOST_HELD = 2**23  # entries of a GP's training inputs, which repeat each curve T times


@dataclass(frozen=True, eq=False)
class Pairs:
    """n pairs in the user's units. Every row and column of `y` holds an observation."""

    x: Tensor  # (n, S)
    y: Tensor  # (n, T), NaN in the gaps
    x_grid: Tensor  # (S,)
    t: Tensor  # (T,)

    @property
    def observed(self) -> Tensor:
        """The values of `y` that are not gaps, row after row."""
        return self.y[~self.y.isnan()]

    def take(self, rows: Tensor) -> "Pairs":
        """Some of the pairs, at the times at which any of them was seen."""
        y = self.y[rows]
        seen = ~y.isnan().all(0)
        return Pairs(self.x[rows], y[:, seen], self.x_grid, self.t[seen])

    def give_to(self, model: ExactGP) -> None:
        """Make these the training data of a GP on a curve's values and a time, unless large."""
        if len(self.observed) * len(self.x_grid) < _MOST_HELD:
            rows, columns = (~self.y.isnan()).nonzero().mT
            inputs = torch.cat([self.x[rows], self.t[columns, None]], dim=-1)
            model.set_train_data(inputs, self.observed, strict=False)


def as_pairs(
    x: Any, y: Any, x_grid: Any, y_grid: Any, device: torch.device
) -> tuple[Pairs, Tensor]:
    """Check the arguments of `fit`. Return the pairs that were observed, and the whole `y_grid`."""
    x, y = as_table("x", x), as_table("y", y)
    if len(x) != len(y):
        hint = " Curves are rows: pass x.T and y.T." if x.shape[1] == y.shape[1] else ""
        raise ValueError(f"x has {len(x)} curves, but y has {len(y)}.{hint}")
    refuse_infinities("y", y)
    seen = ~np.isnan(y)
    rows = seen.any(1)
    refuse("x", ~np.isfinite(x) & rows[:, None], x, "finite (only y may have gaps)")
    s, t = _grid_of("x", x, x_grid), _grid_of("y", y, y_grid)
    if rows.sum() < 2 or len(np.unique(t[seen.any(0)])) < 2:
        raise ValueError(
            "y must be observed on at least two curves and at two times, but has values on "
            f"{rows.sum()} and at {len(np.unique(t[seen.any(0)]))}."
        )
    if np.ptp(y[seen]) <= 1e-14 * np.abs(y[seen]).max():
        raise ValueError(f"y is constant, at {y[seen][0]:g}, so there is nothing to regress.")
    if not np.ptp(x[rows], axis=0).any():
        raise ValueError(f"All {rows.sum()} curves of x are the same, so they cannot explain y.")
    whole = Pairs(*(torch.as_tensor(part, device=device) for part in (x, y, s, t)))
    return whole.take(torch.as_tensor(rows, device=device)), whole.t


def as_table(name: str, curves: Any) -> NDArray:
    """Curves on one grid, as rows."""
    if is_nested(curves) and len(lengths := sorted({np.shape(c)[:1] for c in curves})) > 1:
        raise ValueError(
            f"The curves of {name} must share one grid, but have from {sum(lengths[0])} to "
            f"{sum(lengths[-1])} points. Interpolate those of x, and pad those of y with NaN."
        )
    table = as_array(name, curves)
    if table.ndim != 2:
        raise ValueError(
            f"{name} must have a curve in each row, but has shape {table.shape}. "
            f"Give a single curve as [{name}]."
        )
    return table


def as_grid(name: str, grid: Any) -> NDArray:
    """A vector of finite times."""
    points = np.atleast_1d(as_array(name, grid))
    if points.ndim != 1:
        raise ValueError(f"{name} must be one-dimensional, not of shape {points.shape}.")
    refuse(name, ~np.isfinite(points), points, "finite")
    return points


def _grid_of(name: str, table: NDArray, grid: Any) -> NDArray:
    count = table.shape[1]
    points = np.linspace(0, 1, count) if grid is None else as_grid(f"{name}_grid", grid)
    if len(points) != count:
        raise ValueError(
            f"{name}_grid has {len(points)} points, but the curves of {name} have {count}."
        )
    if (distinct := len(np.unique(points))) < 2:
        raise ValueError(f"The curves of {name} need at least two distinct times, not {distinct}.")
    return points
