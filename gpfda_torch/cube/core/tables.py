"""From the tables of dates by sites that the model is given, to the curves that it works on."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor


def as_curves(table: NDArray, device: str | torch.device | None) -> Tensor:
    """From (T, N) to a contiguous (N, T) in float64."""
    return torch.as_tensor(np.array(table.T, np.float64, order="C"), device=device)


def count(cells: Tensor, dim: int) -> Tensor:
    """`cells.sum(dim)` of a mask, which on a CPU torch would first copy whole as integers."""
    return (
        torch.from_numpy(cells.numpy().sum(dim)) if cells.device.type == "cpu" else cells.sum(dim)
    )
