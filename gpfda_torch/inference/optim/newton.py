"""Newton's method in a trust region, for a loss so expensive that every evaluation counts."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import lsq_linear
from torch import Tensor

from gpfda_torch.inference.optim.coordinates import Coordinates
from gpfda_torch.support.lbfgs import evaluate
from gpfda_torch.support.progress import progress_bar
from gpfda_torch.support.threads import serial_scipy

_RADIUS = 2.0  # the longest step in any coordinate
_LEAST_RADIUS = 0.05  # where the quadratic model fails within this, it is of no use
_NEAR = 0.5  # after a shorter step, a BFGS update is better than computing the Hessian anew
_MOST_STEPS = 25


def minimise_by_newton(
    loss: Callable[[], Tensor],
    curvature: Callable[[], Tensor],
    coordinates: Coordinates,
    least_gain: float,
    progress: bool | None = False,
) -> float | None:
    """Step until less than `least_gain` is left, and return the loss, or None if that fails.

    `curvature` gives a positive semidefinite approximate Hessian, (p, p), where the loss was
    last computed. Either way, the parameters are left at the best point seen.
    """
    function, start = partial(coordinates.value_and_gradient, loss), coordinates.point()
    point, low, high = (vector.cpu().numpy() for vector in (start, *coordinates.bounds))
    radius, reached, overshoot = _RADIUS, None, None
    with progress_bar(0, "Fitting", progress) as bar, serial_scipy():
        value, gradient = evaluate(function, start)
        if value == math.inf:
            return None
        hessian = curvature().cpu().numpy()
        for _ in range(_MOST_STEPS):
            if radius < _LEAST_RADIUS or not np.isfinite(hessian).all():
                break
            box = _box(point, low, high, radius)
            step = _best_step(gradient, hessian, box, ridge=least_gain / 100)
            predicted, length = -step @ (gradient + hessian @ step / 2), np.abs(step).max()
            # In a shrunken region, the predicted gain may be small only because the step is short.
            if predicted < least_gain * radius / _RADIUS:
                reached = value
                break
            bar.update()
            new_value, new_gradient = evaluate(function, start.new_tensor(point + step))
            if new_value == math.inf:
                radius = length / 2
                continue
            gain = value - new_value
            if gain > 0 and length > _NEAR:
                hessian = curvature().cpu().numpy()
                if overshoot:  # or a Hessian that is too small would overshoot again
                    hessian = _updated(hessian, *overshoot)
            else:
                hessian = _updated(hessian, step, new_gradient - gradient)
            if gain > predicted / 10:
                radius = min(2 * radius, _RADIUS)
            else:
                radius, overshoot = max(length / 2, radius / 4), (step, new_gradient - gradient)
            if gain > 0:
                point, value, gradient = point + step, new_value, new_gradient
    coordinates.move_to(start.new_tensor(point))
    return reached


def _box(point: NDArray, low: NDArray, high: NDArray, radius: float) -> tuple[NDArray, NDArray]:
    """The least and greatest steps. They always allow a coordinate to stay where it is."""
    with np.errstate(invalid="ignore"):  # a value on the end of its `Interval` is infinite here
        return np.fmax(low - point, -radius).clip(max=0), np.fmin(high - point, radius).clip(min=0)


def _best_step(
    gradient: NDArray, hessian: NDArray, box: tuple[NDArray, NDArray], ridge: float
) -> NDArray:
    """The minimum of the quadratic model in the box. The ridge keeps flat directions still."""
    values, vectors = np.linalg.eigh(hessian)
    roots = np.sqrt(values.clip(0) + ridge)
    design, target = roots[:, None] * vectors.T, -(gradient @ vectors) / roots
    return lsq_linear(design, target, box, method="bvls", tol=1e-14).x


def _updated(hessian: NDArray, step: NDArray, change: NDArray) -> NDArray:
    """The BFGS update for this `change` in gradient, with Powell's damping to keep it definite."""
    expected = hessian @ step
    modelled, seen = step @ expected, step @ change
    if modelled <= 0:
        return hessian
    if seen < modelled / 5:
        change = expected + (change - expected) * 0.8 * modelled / (modelled - seen)
    gained, lost = np.outer(change, change) / (step @ change), np.outer(expected, expected)
    return hessian + gained - lost / modelled
