"""Weights that turn a sum over a grid into an integral."""

from torch import Tensor


def trapezoid_weights(grid: Tensor) -> Tensor:
    r"""The ``(n,)`` weights with which :math:`\sum_i w_i f(t_i) \approx \int f(t) \, dt`.

    The ``(n,)`` points may be uneven and in any order. Equal points share their weight.

    >>> import torch
    >>> trapezoid_weights(torch.tensor([0.0, 3.0, 1.0]))
    tensor([0.5000, 1.0000, 1.5000])
    """
    if grid.dim() != 1:
        raise ValueError(f"grid must be one-dimensional, not of shape {tuple(grid.shape)}.")
    if not grid.isfinite().all():
        raise ValueError(f"grid must be finite, but holds {grid[~grid.isfinite()][0].item()}.")
    points, index, counts = grid.unique(return_inverse=True, return_counts=True)
    if len(points) < 2:
        raise ValueError(f"grid needs at least two distinct points, but has {points.tolist()}.")
    gaps = points.diff(prepend=points[:1], append=points[-1:])
    return ((gaps[:-1] + gaps[1:]) / (2 * counts))[index]
