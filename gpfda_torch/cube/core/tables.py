"""From the tables of dates by sites that the model is given, to the curves that it works on."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor


def as_curves(table: NDArray, device: str | torch.device | None) -> Tensor:
    """From (T, N) to a contiguous (N, T) in float64."""
    return torch.tensor(np.ascontiguousarray(table.T), dtype=torch.float64, device=device)
