"""The choice of the input columns that a field or a mean reads."""

import operator
from collections.abc import Iterable

import torch
from gpytorch import settings
from torch import Tensor

from gpfda_torch.support.tensors import check_floating

Dims = int | Iterable[int]


class Columns:
    """Picks and checks the columns `dims`, which the user gave as the argument `name`.

    Negative numbers count from the end. With `dims` of None, the inputs are taken whole and must
    have `count` columns.
    """

    def __init__(self, name: str, dims: Dims | None, count: int | None = None) -> None:
        self.name = name
        self.dims = None if dims is None else _checked_dims(name, dims)
        self.count = count or len(self.dims or ())
        if not self.count:
            raise ValueError(f"{name} must list at least one column, not {dims!r}.")
        if self.dims is not None and len(self.dims) != self.count:
            raise ValueError(f"{name} must list {self.count} column(s), not {self.dims}.")

    def __call__(self, x: Tensor) -> Tensor:
        """From ``(..., n, d)`` to ``(..., n, count)``."""
        check_floating(x)
        width = x.size(-1)
        if self.dims is not None:
            if not all(-width <= dim < width for dim in self.dims):
                raise ValueError(
                    f"{self.name}={self.dims} is out of range for inputs of shape {tuple(x.shape)}."
                )
            x = x[..., x.new_tensor(self.dims, dtype=torch.long)]
        elif width != self.count:
            raise ValueError(
                f"Expected {self.count} input column(s), but the inputs have shape "
                f"{tuple(x.shape)}. Choose the columns with {self.name}."
            )
        # Reading a value makes the host wait for a GPU, so GPyTorch's switch turns this off.
        if settings.debug.on() and not x.isfinite().all():
            raise ValueError(f"The inputs hold {x[~x.isfinite()][0].item()}. Drop those rows.")
        return x


def _checked_dims(name: str, dims: Dims) -> tuple[int, ...]:
    try:
        columns = tuple(map(operator.index, dims if isinstance(dims, Iterable) else [dims]))
    except TypeError:
        raise TypeError(f"{name} must be column numbers, not {dims!r}.") from None
    if len(set(columns)) < len(columns):
        raise ValueError(f"{name} repeats a column: {columns}.")
    return columns
