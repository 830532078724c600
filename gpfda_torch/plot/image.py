"""A function of two inputs as an image."""

from typing import Any

import torch
from matplotlib.axes import Axes
from matplotlib.collections import Collection
from numpy.typing import NDArray

from gpfda_torch.models.common.grids import Lattice


def paint(ax: Axes, x: NDArray, values: NDArray, label: str, **colours: Any) -> Collection:
    """Draw `values`, (n,), at `x`, (n, 2), with a colour bar: a grid as cells, or else as dots."""
    lattice = Lattice.around(torch.tensor(x, device="cpu"))
    image: Collection
    if lattice.is_grid and min(lattice.shape) > 1:
        across, up = (axis.numpy() for axis in lattice.axes)
        cells = lattice.fold(torch.tensor(values, device="cpu")).numpy()
        image = ax.pcolormesh(across, up, cells.T, shading="nearest", rasterized=True, **colours)
    else:
        size = min(80, max(4, 40_000 / len(x)))
        image = ax.scatter(x[:, 0], x[:, 1], size, values, marker="s", linewidths=0, **colours)
    ax.figure.colorbar(image, ax=ax, label=label)
    return image
