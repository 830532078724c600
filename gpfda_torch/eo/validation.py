"""Measure how well a labelled array can be filled."""

from dataclasses import replace

import numpy as np
import torch
import xarray as xr
from numpy.typing import NDArray
from scipy.special import ndtri

from gpfda_torch import metrics
from gpfda_torch.eo.array_model import check_options, training_cubes
from gpfda_torch.eo.arrays.cube import Cube
from gpfda_torch.eo.arrays.level_model import LevelModel
from gpfda_torch.eo.arrays.levels import split_levels
from gpfda_torch.eo.arrays.masks import Mask
from gpfda_torch.eo.arrays.transforms import Bounds, Transform, TransformName
from gpfda_torch.support.clouds import hide_patches
from gpfda_torch.support.geometry import euclidean

_MIN_OBSERVED = 5
_N_QUANTILES = 200


def validate(
    data: xr.DataArray,
    mask: Mask = None,
    seed: int = 0,
    *,
    transform: TransformName = None,
    bounds: Bounds = None,
    device: str | torch.device | None = None,
    progress: bool | None = None,
) -> dict[str, float]:
    """Hide cloud-shaped patches of the observations, fill them, and score the result.

    A date is hidden under the real gaps of another where suitable ones exist, and under simulated
    clouds otherwise. The arguments are those of `fill`. Only values inside `mask` are hidden, and
    `seed` also chooses the patches. Levels are scored together, and a chunked array on a sample.

    Returns:
        `rmse`, `mae` and `crps`, in the units of the data, and `coverage`, the share of the hidden
        values inside their 95% intervals.

    Example:
        >>> x = np.linspace(0.0, 1.0, 8)
        >>> list(validate(xr.DataArray(np.add.outer(x, x), coords={"y": x, "x": x})))
        ['rmse', 'mae', 'crps', 'coverage']
    """
    options = check_options(transform, bounds, seed, device)
    scores, counts, most = [], [], 0
    for cube in training_cubes(split_levels(data, mask), options, seed):
        most = max(most, available := int(_candidates(cube).sum()))
        if available < _MIN_OBSERVED:
            continue
        hidden = choose_hidden(cube, seed)
        visible = replace(cube, values=np.where(hidden, np.nan, cube.values))
        model = LevelModel.fit(visible, options, seed, device, progress)
        mean, std = model.predict(visible, hidden)
        scores.append(_score(cube.values[hidden], mean[hidden], std[hidden], model.transform))
        counts.append(hidden.sum())
    if not scores:
        raise ValueError(
            f"There are too few observed values to hide some: {most}, where validation "
            f"needs {_MIN_OBSERVED}. Pass more data, or a wider mask."
        )

    def pooled(name: str, power: int) -> float:
        powers = [score[name] ** power for score in scores]
        return float(np.average(powers, weights=counts) ** (1 / power))

    return {name: pooled(name, 2 if name == "rmse" else 1) for name in scores[0]}


def choose_hidden(cube: Cube, seed: int) -> NDArray[np.bool_]:
    """The observed cells to score on, (T, N): at least one, and never all."""
    points = euclidean(cube.sites, cube.lonlat)
    return hide_patches(points, _candidates(cube), np.random.default_rng(seed))


def _candidates(cube: Cube) -> NDArray[np.bool_]:
    return ~np.isnan(cube.values) & cube.wanted


def _score(truth: NDArray, mean: NDArray, std: NDArray, transform: Transform) -> dict[str, float]:
    """The scores in the user's units, of predictions N(mean, std²) on the model's scale."""
    if transform.is_identity:
        return metrics.score(truth, mean, std)
    median = transform.inverse(mean)
    lower, upper = (limit.astype(truth.dtype) for limit in transform.interval(mean, std))
    # CRPS is twice the quantile loss, averaged over the probabilities.
    losses = []
    for probability in (np.arange(_N_QUANTILES) + 0.5) / _N_QUANTILES:
        error = truth - transform.inverse(mean + ndtri(probability) * std)
        losses.append(np.mean(error * (probability - (error < 0))))
    on_scale = truth.clip(transform.low, transform.high)
    return {
        "rmse": metrics.rmse(truth, median),
        "mae": metrics.mae(truth, median),
        "crps": 2 * float(np.mean(losses)),
        "coverage": float(np.mean((lower <= on_scale) & (on_scale <= upper))),
    }
