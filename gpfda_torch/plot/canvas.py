"""What every picture needs: axes to draw on, and arrays that Matplotlib can read."""

from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from numpy.typing import NDArray


def axes(ax: Axes | None) -> Axes:
    """`ax` itself, or the axes of a new figure."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt  # which chooses a backend, so only when a figure is needed

    return plt.subplots(layout="constrained")[1]


def array(values: Any) -> NDArray:
    """`values` as a NumPy array, from whichever device they are on."""
    return np.asarray(values.detach().cpu() if isinstance(values, torch.Tensor) else values)
