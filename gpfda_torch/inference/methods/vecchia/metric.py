"""Coordinates in which near means well correlated, found by probing a kernel.

Only the kernel's values are used, so it may be any kernel. A probe gives a column only values that
occur in it, so an output's index stays an index and a latitude stays a latitude.
"""

from collections.abc import Callable

import numpy as np
import torch
from gpytorch.kernels import Kernel
from numpy.typing import NDArray
from torch import Tensor

from gpfda_torch.inference.likelihood.dense import matrix
from gpfda_torch.kernels.convolution import has_output_index
from gpfda_torch.support.geometry import geocentric, spacing

Metric = Callable[[Tensor], Tensor]
"""From inputs, (n, d), to points, (n, k), between which neighbours are sought."""

_ANCHORS = 32
_STEPS = 40
_LEVEL = 0.1  # decay rates are read where correlation has fallen by this share of its total fall
_MOST_LABELS = 8  # a column with no more distinct values may hold labels, such as an output's index
_MOST_ROTATED = 4  # beyond this many columns, too few rays cross each plane to find a rotation
_RAYS_PER_ANCHOR = 8
_KM_IN_A_DEGREE = 111.2


@torch.no_grad()
def kernel_metric(kernel: Kernel, x: Tensor) -> Metric:
    """The linear map of `x`, (n, d), under which correlation falls equally fast in all directions.

    For a nonstationary kernel that holds at a typical point. Columns that the kernel ignores
    shrink to nothing. If the kernel's `lonlat` is true, the first two columns are longitude and
    latitude, and become a position on the globe, where the date line separates nothing.
    """
    inputs = x.detach().cpu().double().numpy()
    values = [np.unique(column) for column in inputs.T]
    rng = np.random.default_rng(0)
    anchors = inputs[rng.integers(len(inputs), size=_ANCHORS)]

    def lost(rays: NDArray) -> NDArray:
        return _correlation_lost(kernel, torch.from_numpy(rays).to(x))

    steps, losses = [], []
    for q, own in enumerate(values):
        rays = _along_column(anchors, q, own)
        steps.append(np.abs(rays[..., 1, q] - rays[..., 0, q]))
        losses.append(lost(rays))
    level = _LEVEL * np.median(np.max(losses, axis=-1), axis=-1).max()
    rates = np.median(_decay_rate(np.array(steps), np.array(losses), level)[0], axis=-1)
    if getattr(kernel, "lonlat", False):
        return _on_globe(rates, np.median(np.abs(inputs[:, 1])))

    few = np.array([len(own) <= _MOST_LABELS for own in values])
    few[-1] |= has_output_index(kernel)
    mapping, continuous = np.diag(rates), np.flatnonzero(~few & (rates > 1e-6 * rates.max()))
    if 2 <= len(continuous) <= _MOST_ROTATED:
        rays = _in_any_direction(anchors, continuous, rates, values, rng)
        moves = ((rays[..., 1, :] - rays[..., 0, :]) * rates)[..., continuous]
        plane = np.ix_(continuous, continuous)
        mapping[plane] = mapping[plane] @ _shear(moves, lost(rays), level)
    if few.any() and continuous.size:
        # By correlation alone, densely observed outputs would never be neighbours of each other,
        # and their cross-covariance would be lost.
        gap = spacing(np.unique(inputs @ mapping[:, continuous], axis=0))
        for q in np.flatnonzero(few & (rates > 0)).tolist():
            if np.median(losses[q][:, 0]) < 0.95:
                mapping[q, q] = min(rates[q], 2 * gap / np.ptp(values[q]))

    used = mapping.any(axis=0)
    linear = torch.from_numpy(mapping[:, used] if used.any() else mapping[:, :1])
    centre = torch.from_numpy(inputs.mean(axis=0))
    return lambda points: (points.cpu().double() - centre) @ linear


def _on_globe(rates: NDArray, latitude: float) -> Metric:
    """From decay rates per degree east and north, at this latitude, and per unit of the rest."""
    per_km = (rates[1] or rates[0] / np.cos(np.radians(latitude))) / _KM_IN_A_DEGREE

    def place(points: Tensor) -> Tensor:
        points = points.cpu().double()
        rest = points[:, 2:] * torch.from_numpy(rates[2:])
        return torch.cat([geocentric(points[:, :2]) * per_km, rest], dim=1)

    return place


def _along_column(anchors: NDArray, column: int, values: NDArray) -> NDArray:
    """Pairs of an anchor and points ever further along a column: (anchors, steps, 2, d)."""
    start = np.searchsorted(values, anchors[:, column])[:, None]
    offsets = np.geomspace(1, max(1, len(values) // 2), _STEPS).round().astype(np.intp)
    end = np.where(start < len(values) // 2, start + offsets, start - offsets)
    rays = np.tile(anchors[:, None, None], (1, _STEPS, 2, 1))
    rays[..., 1, column] = values[end.clip(min=0)]
    return rays


def _in_any_direction(
    anchors: NDArray,
    columns: NDArray,
    rates: NDArray,
    values: list[NDArray],
    rng: np.random.Generator,
) -> NDArray:
    """The same in random directions among `columns`, to a few length scales away."""
    rays = np.tile(anchors[:, None, None], (_RAYS_PER_ANCHOR, _STEPS, 2, 1))
    for q in columns:
        moves = rng.normal(size=(len(rays), 1)) * np.geomspace(1e-3, 10, _STEPS) / rates[q]
        end = np.searchsorted(values[q], rays[..., 0, q] + moves)
        rays[..., 1, q] = values[q][end.clip(max=len(values[q]) - 1)]
    return rays


def _correlation_lost(kernel: Kernel, pairs: Tensor) -> NDArray:
    """1 - |correlation| within pairs of inputs, (..., 2, d), averaged over the outputs: (...)."""
    covariance = matrix(kernel, pairs.flatten(end_dim=-3)).double()
    first, second = covariance.diagonal(dim1=-2, dim2=-1).chunk(2, dim=-1)
    cross = covariance.diagonal(first.size(-1), dim1=-2, dim2=-1)
    correlation = (cross.abs() / (first * second).sqrt()).nan_to_num(1.0).mean(-1)
    return (1 - correlation).clamp(0, 1 - 1e-12).view(pairs.shape[:-2]).cpu().numpy()


def _decay_rate(steps: NDArray, lost: NDArray, level: float) -> tuple[NDArray, NDArray]:
    """sqrt(-log correlation) per unit step where a ray first passes `level`, and that place."""
    passed = lost > level
    passed[..., -1] = True
    first = passed.argmax(axis=-1)
    step, loss = (np.take_along_axis(a, first[..., None], axis=-1)[..., 0] for a in (steps, lost))
    return np.sqrt(-np.log1p(-loss)) / np.where(step > 0, step, np.inf), first


def _shear(moves: NDArray, lost: NDArray, level: float) -> NDArray:
    """A root of the M for which u' M u best fits the squared decay rate in each direction u."""
    lengths = np.linalg.norm(moves, axis=-1)
    rates, first = _decay_rate(lengths, lost, level)
    at = np.arange(len(moves)), first
    directions = moves[at] / lengths[at].clip(min=1e-300)[:, None]
    products = (directions[:, :, None] * directions[:, None, :]).reshape(len(moves), -1)
    # Relative errors count, or the steep directions would drown the flat ones.
    form = np.linalg.lstsq(products / rates.clip(min=0.05)[:, None] ** 2, np.ones(len(moves)))[0]
    scales, axes = np.linalg.eigh(form.reshape(moves.shape[-1], -1))
    return axes * np.sqrt(scales) if scales.min() > 0 else np.eye(len(scales))
