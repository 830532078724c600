"""Means that are known, and have nothing to learn."""

import copy
from collections.abc import Callable, Sequence

import gpytorch
import torch
from torch import Tensor

from gpfda_torch.fields.columns import Columns, Dims
from gpfda_torch.fields.field import check_values, checked_constants
from gpfda_torch.fields.tabulated import Tabulated
from gpfda_torch.means.additive import AdditiveMean
from gpfda_torch.support.tensors import check_floating


class FixedMean(AdditiveMean):
    """A known mean.

    Args:
        function: A number, or a function from inputs ``(..., n, d)`` to ``(..., n)``. An
            ``nn.Module``, such as a mean fitted earlier, is copied and the copy is frozen.

    Example:
        >>> import torch
        >>> FixedMean(lambda x: 2 * x[..., 0])(torch.tensor([1.0, 4.0]))
        tensor([2., 8.])
    """

    def __init__(self, function: float | Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        if isinstance(function, torch.nn.Module):
            function = _frozen_copy(function)
        elif not callable(function):
            function = checked_constants("A fixed mean", function, 1).item()
        self.function: float | Callable[[Tensor], Tensor] = function

    def forward(self, x: Tensor) -> Tensor:
        check_floating(x)
        if not callable(self.function):
            return x.new_full(x.shape[:-1], self.function)
        values = self.function(x)
        if not isinstance(values, Tensor):
            raise TypeError(f"function must return a tensor, not {type(values).__name__}.")
        if values.shape[1 - x.dim() :] != x.shape[:-1]:
            raise ValueError(
                f"function returned shape {tuple(values.shape)} instead of {tuple(x.shape[:-1])}."
            )
        return values.to(x.dtype)


class TabulatedMean(AdditiveMean):
    """Straight lines between known values, and level beyond the first and the last.

    Args:
        grid: G increasing times.
        values: The mean at those times, ``(G,)``.
        active_dims: The column of time. By default the inputs have no other columns.

    Example:
        >>> import torch
        >>> TabulatedMean([0, 2], [1, 5])(torch.tensor([0.5, 9.0]))
        tensor([2., 5.])
    """

    def __init__(
        self,
        grid: Sequence[float] | Tensor,
        values: Sequence[float] | Tensor,
        *,
        active_dims: Dims | None = None,
    ) -> None:
        super().__init__()
        grid, values = (
            torch.as_tensor(given, dtype=torch.float64).detach().clone() for given in (grid, values)
        )
        if grid.dim() != 1 or values.shape != grid.shape or not len(grid):
            raise ValueError(
                "grid and values must be vectors of one length, and not empty, but have shapes "
                f"{tuple(grid.shape)} and {tuple(values.shape)}."
            )
        check_values("grid", grid)
        check_values("values", values)
        if (falls := grid.diff() <= 0).any():
            before, after = grid[:-1][falls][0].item(), grid[1:][falls][0].item()
            raise ValueError(f"grid must increase, but {after} follows {before}.")
        self._columns = Columns("active_dims", active_dims, 1)
        self.table = Tabulated(grid, values[:, None])

    def forward(self, x: Tensor) -> Tensor:
        t = self._columns(x)[..., 0]
        return self.table(t.to(self.table.grid.dtype))[..., 0].to(x.dtype)


def _frozen_copy(module: torch.nn.Module) -> torch.nn.Module:
    frozen = copy.deepcopy(module).requires_grad_(False)
    # Priors on what is now known would only shift the reported likelihood.
    for part in frozen.modules():
        if isinstance(part, gpytorch.Module):
            part._priors.clear()
    return frozen
