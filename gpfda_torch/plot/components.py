"""Pictures of a `Decomposition`."""

from collections.abc import Mapping
from numbers import Integral

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm
from matplotlib.ticker import MaxNLocator, PercentFormatter
from numpy.typing import NDArray

from gpfda_torch.inference.method import check_count
from gpfda_torch.models.decomposition import Decomposition

from .canvas import array, axes
from .surface import paint


def eigenfunctions(
    decomposition: Decomposition,
    n_components: int = 4,
    *,
    fixed: Mapping[int, float] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the first eigenfunctions over one input, each labelled with its share of the variance.

    With more inputs, ``fixed`` holds the others at values: ``{1: 0.5}`` is column 1 at 0.5.
    """
    check_count("n_components", n_components)
    x, functions, _ = _slice(decomposition, fixed, 1)
    ax, order = axes(ax), x[:, 0].argsort()
    for k, function in enumerate(functions[:n_components]):
        ax.plot(x[order, 0], function[order], label=_title(decomposition, k))
    ax.axhline(0, color="0.6", linewidth=0.8, zorder=0)
    ax.set_ylabel("eigenfunction")
    ax.legend()
    return ax


def eigensurface(
    decomposition: Decomposition,
    component: int = 0,
    *,
    fixed: Mapping[int, float] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw one eigenfunction, counted from zero, as an image over two inputs.

    With more inputs, ``fixed`` holds the others at values: ``{0: 0.25}`` is column 0 at 0.25.
    """
    x, functions, (across, up) = _slice(decomposition, fixed, 2)
    if not isinstance(component, Integral) or not 0 <= component < len(functions):
        raise ValueError(f"component must be from 0 to {len(functions) - 1}, not {component!r}.")
    ax = axes(ax)
    paint(ax, x, functions[component], "", cmap="RdBu_r", norm=CenteredNorm())
    ax.set(title=_title(decomposition, component), xlabel=f"input {across}", ylabel=f"input {up}")
    return ax


def explained_variance(
    decomposition: Decomposition, *, label: str | None = None, ax: Axes | None = None
) -> Axes:
    """Draw the cumulative share of the variance. Labelled calls on one ``ax`` compare models."""
    shares = array(_checked(decomposition).cumulative_variance)
    ax = axes(ax)
    ax.plot(np.arange(1, len(shares) + 1), shares, marker="o", label=label)
    ax.set(xlabel="components", ylabel="variance explained", ylim=(0, 1.02))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    if label is not None:
        ax.legend()
    return ax


def _checked(decomposition: Decomposition) -> Decomposition:
    if not isinstance(decomposition, Decomposition):
        raise TypeError(
            "decomposition must be a Decomposition, such as model.decompose(), not "
            f"{type(decomposition).__name__}."
        )
    return decomposition


def _slice(
    decomposition: Decomposition, fixed: Mapping[int, float] | None, wanted: int
) -> tuple[NDArray, NDArray, list[int]]:
    """The points, (m, wanted), and the functions, (K, m), along the columns that are left."""
    grid, functions = array(_checked(decomposition).grid), decomposition.eigenfunctions
    if fixed:
        if not set(fixed) <= set(range(grid.shape[1])):
            raise ValueError(f"fixed must map columns below {grid.shape[1]} to values: {fixed}.")
        grid = grid.copy()
        grid[:, list(fixed)] = list(fixed.values())
        grid = np.unique(grid, axis=0)
    columns = np.flatnonzero(np.ptp(grid, axis=0)).tolist()
    if len(columns) != wanted:
        raise ValueError(
            f"This picture is over {wanted} of the inputs, but {len(columns)} vary. Use "
            "eigenfunctions for one and eigensurface for two, and hold the others with fixed=."
        )
    return grid[:, columns], array(decomposition.at(grid) if fixed else functions), columns


def _title(decomposition: Decomposition, k: int) -> str:
    share = float(decomposition.eigenvalues[k]) / decomposition.total_variance
    return rf"$\phi_{{{k + 1}}}$ ({share:.1%})"
