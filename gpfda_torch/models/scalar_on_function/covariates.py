"""Functional covariates, however they are passed, as one matrix with the curves side by side."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.sparse import issparse
from torch import Tensor

from gpfda_torch.models.common.arrays import as_array, as_inputs, column_labels, refuse_infinities
from gpfda_torch.models.common.fdata import is_fdata
from gpfda_torch.models.common.grids import axis_weights
from gpfda_torch.models.common.labels import aligned_rows, on_grid
from gpfda_torch.support.matching import first_difference


@dataclass(frozen=True, eq=False)
class CovariateGrids:
    """The grids of M covariates, which have P points in all, and any names of those P columns."""

    grids: list[Tensor]
    names: list[str] | None

    @classmethod
    def read(cls, x: Any, grid: Any, device: torch.device) -> tuple["CovariateGrids", Tensor]:
        """The layout of training curves, and their values, (N, P)."""
        given: list[Tensor | None]
        if is_list := _depth(grid) > 1 and isinstance(grid, list | tuple):
            given = [_grid(f"grid[{j}]", own, device) for j, own in enumerate(grid)]
        else:
            given = [None if grid is None else _grid("grid", grid, device)]
        matrices, found, names = _read(x, given, "grid")
        sizes = [matrix.shape[1] for matrix in matrices]
        if len(sizes) > 1 and max(sizes) == 1 and not _is_list_of_covariates(x):
            warnings.warn(
                f"x has shape (N, {len(sizes)}, 1), which means {len(sizes)} covariates of one "
                "point each. If it is one curve, pass x[..., 0], or the FDataGrid itself.",
                stacklevel=3,
            )
        pairs = zip(found, sizes, strict=True)
        times = given if is_list else [np.linspace(0, 1, n) if t is None else t for t, n in pairs]
        grids = [_grid("grid", own, device) for own in times]
        layout = cls(grids, names)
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
        matrices, _, names = _read(x, self.grids, "the grid of the fit")
        sizes = [matrix.shape[1] for matrix in matrices]
        if not self._holds(sizes):
            # The second sentence is the one that scikit-learn's tools look for.
            count = f" X has {sum(sizes)} features, but {owner} is expecting {sum(self.sizes)}"
            raise ValueError(
                f"The curves in x have {sizes} points, but the fitted grids have {self.sizes}."
                + (f"{count} features as input." if sum(sizes) != sum(self.sizes) else "")
            )
        if names and self.names and (k := first_difference(names, self.names)) is not None:
            raise ValueError(
                f"x has the column {names[k]!r} where fit had {self.names[k]!r}. Pass the "
                "columns of the fit, in their order."
            )
        return torch.as_tensor(np.hstack(matrices), device=self.grids[0].device)

    def split(self, values: Tensor) -> list[Tensor]:
        """From (..., P) to each covariate's (..., T)."""
        return list(values.split(self.sizes, dim=-1))

    def weights(self) -> Tensor:
        """The weights, (P,), of the sum of the covariates' integrals."""
        return torch.cat([axis_weights(grid) for grid in self.grids])

    def _holds(self, sizes: list[int]) -> bool:
        return sizes in (self.sizes, [sum(self.sizes)])


def aligned_cases(x: Any, **others: Any) -> list[Any]:
    """`x`, and then the `others`, with the rows of all pandas objects in the order of the first."""
    if not _is_list_of_covariates(x):
        return aligned_rows(x=x, **others)
    aligned = aligned_rows(**{f"x[{j}]": own for j, own in enumerate(x)}, **others)
    return [aligned[: len(x)], *aligned[len(x) :]]


def _read(
    x: Any, grids: Sequence[Any], grid_name: str
) -> tuple[list[NDArray], list[Any], list[str] | None]:
    """The (N, T) matrices in `x`, the grid of each or None, and any labels of all their columns.

    `grids` holds one for all covariates, or one for each. One matrix may hold several side by side.
    """
    is_list = _is_list_of_covariates(x)
    parts = {f"x[{j}]": own for j, own in enumerate(x)} if is_list else {"x": x}
    matrices, found, labels = [], [], []
    for j, (name, own) in enumerate(parts.items()):
        grid, has_coordinates = grids[min(j, len(grids) - 1)], is_fdata(own)
        if has_coordinates or len(grids) in (1, len(parts)):
            own, grid = on_grid(name, own, grid, grid_name)
        values = _curves(name, own, (2,) if is_list and not has_coordinates else (2, 3))
        if values.ndim == 3 and grid is not None and len(grids) == 1:
            has_coordinates |= values.shape[1:] == (len(grid), 1)  # an FDataGrid's data_matrix
        covariates = [values] if values.ndim == 2 else np.moveaxis(values, 1 + has_coordinates, 0)
        matrices += list(covariates)
        found += [grid] * len(covariates)
        labels.append(column_labels(own))
    if len(set(counts := [len(matrix) for matrix in matrices])) > 1:
        raise ValueError(f"The covariates in x need the same number of curves, but have {counts}.")
    return matrices, found, [name for own in labels for name in own or []] if all(labels) else None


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


def _is_list_of_covariates(x: Any) -> bool:
    return isinstance(x, list | tuple) and _depth(x) > 2


def _depth(values: Any) -> int:
    """The number of dimensions, going by the first entry of lists, which may be ragged."""
    if isinstance(values, list | tuple):
        return 1 + (_depth(values[0]) if values else 0)
    if is_fdata(values):
        return 2
    return 1 if isinstance(values, range) else getattr(values, "ndim", 0)
