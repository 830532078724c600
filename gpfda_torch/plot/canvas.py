"""What the pictures share: axes to draw on, and arguments as Matplotlib can read them."""

from numbers import Integral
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


def check_component(component: Any, count: int) -> None:
    """Refuse all but the index of one of `count` components."""
    if not isinstance(component, Integral) or not 0 <= int(component) < count:
        raise ValueError(f"component must be from 0 to {count - 1}, not {component!r}.")


def array(values: Any) -> NDArray:
    """`values` as a NumPy array, from whichever device they are on."""
    return np.asarray(values.detach().cpu() if isinstance(values, torch.Tensor) else values)
