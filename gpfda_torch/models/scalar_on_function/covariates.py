"""Functional covariates, however they are passed, as one matrix with the curves side by side."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.sparse import issparse
from torch import Tensor

from gpfda_torch.models.common.arrays import as_array, as_inputs, column_names, refuse_infinities
from gpfda_torch.models.common.grids import axis_weights


@dataclass(frozen=True, eq=False)
class CovariateGrids:
    """The grids of M covariates, which have P points in all, and any names of those P columns."""

    grids: list[Tensor]
    names: list[str] | None

    @classmethod
    def read(cls, x: Any, grid: Any, device: torch.device) -> tuple["CovariateGrids", Tensor]:
        """The layout of training curves, and their values, (N, P)."""
        matrices = _matrices(x)
        sizes = [matrix.shape[1] for matrix in matrices]
        if _depth(grid) > 1 and isinstance(grid, list | tuple):
            grids = [_grid(f"grid[{j}]", own, device) for j, own in enumerate(grid)]
        elif grid is not None:
            grids = [_grid("grid", grid, device)] * len(matrices)
        else:
            grids = [torch.linspace(0, 1, n, dtype=torch.float64, device=device) for n in sizes]
        layout = cls(grids, _names(x))
        if not layout._holds(sizes):
            raise ValueError(
                f"The curves in x have {sizes} points, but grid has {layout.sizes}. Give one grid "
                "for all covariates, or a list with one for each."
            )
        return layout, torch.as_tensor(np.hstack(matrices), device=device)

    @property
    def sizes(self) -> list[int]:
        return [len(grid) for grid in self.grids]

    def values(self, x: Any, owner: str) -> Tensor:
        """New curves for the estimator named `owner`, (C, P)."""
        matrices = _matrices(x)
        sizes = [matrix.shape[1] for matrix in matrices]
        if not self._holds(sizes):
            # The second sentence is the one that scikit-learn's tools look for.
            count = f" X has {sum(sizes)} features, but {owner} is expecting {sum(self.sizes)}"
            raise ValueError(
                f"The curves in x have {sizes} points, but the fitted grids have {self.sizes}."
                + (f"{count} features as input." if sum(sizes) != sum(self.sizes) else "")
            )
        for given, fitted in zip(_names(x) or [], self.names or [], strict=False):
            if given != fitted:
                raise ValueError(f"x has the column {given!r} where fit had {fitted!r}.")
        return torch.as_tensor(np.hstack(matrices), device=self.grids[0].device)

    def split(self, values: Tensor) -> list[Tensor]:
        """From (..., P) to each covariate's (..., T)."""
        return list(values.split(self.sizes, dim=-1))

    def weights(self) -> Tensor:
        """The weights, (P,), of the sum of the covariates' integrals."""
        return torch.cat([axis_weights(grid) for grid in self.grids])

    def _holds(self, sizes: list[int]) -> bool:
        return sizes in (self.sizes, [sum(self.sizes)])


def _matrices(x: Any) -> list[NDArray]:
    """The (N, T) matrices in `x`. One alone may hold several covariates side by side."""
    if not _is_list_of_covariates(x):
        values = _curves("x", x, (2, 3))
        return [values] if values.ndim == 2 else list(values.swapaxes(0, 1))
    matrices = [_curves(f"x[{j}]", own, (2,)) for j, own in enumerate(x)]
    if len(set(counts := [len(matrix) for matrix in matrices])) > 1:
        raise ValueError(f"The covariates in x need the same number of curves, but have {counts}.")
    return matrices


def _curves(name: str, x: Any, dimensions: tuple[int, ...]) -> NDArray:
    if issparse(x):
        raise TypeError(f"{name} is a sparse matrix. Pass an array, with NaN where not observed.")
    if isinstance(x, list | tuple) and all(map(_depth, x)) and len(lengths := {*map(len, x)}) > 1:
        raise ValueError(
            f"The curves in {name} must share one grid, but have from {min(lengths)} to "
            f"{max(lengths)} points. Put them on one, with NaN where a curve was not observed."
        )
    values = as_array(name, x)
    if values.ndim not in dimensions or not values.size:
        hint = " Reshape your data to (1, T) if it is one curve." if values.ndim == 1 else ""
        raise ValueError(
            f"{name} must hold curves as rows, (N, T), but has shape {values.shape}.{hint}"
        )
    refuse_infinities(name, values)
    return values


def _grid(name: str, values: Any, device: torch.device) -> Tensor:
    grid = as_inputs(name, values, 1, device)[:, 0] if _depth(values) == 1 else None
    if grid is None or not len(grid):
        raise ValueError(f"{name} must be a vector of times, not {values!r:.80}.")
    if len(grid) > 1 and (grid == grid[0]).all():
        raise ValueError(f"{name} must span an interval, but all its times are {grid[0].item()}.")
    return grid


def _names(x: Any) -> list[str] | None:
    parts = [column_names(own) for own in (x if _is_list_of_covariates(x) else [x])]
    return [name for part in parts for name in part or []] if all(parts) else None


def _is_list_of_covariates(x: Any) -> bool:
    return isinstance(x, list | tuple) and _depth(x) > 2


def _depth(values: Any) -> int:
    """The number of dimensions, going by the first entry of lists, which may be ragged."""
    if isinstance(values, list | tuple):
        return 1 + (_depth(values[0]) if values else 0)
    return 1 if isinstance(values, range) else getattr(values, "ndim", 0)
