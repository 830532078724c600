"""Measure how well a labelled array can be filled."""

import warnings
from dataclasses import replace

import numpy as np
import torch
import xarray as xr
from numpy.typing import NDArray
from scipy.special import ndtri

from gpfda_torch import metrics
from gpfda_torch.cube.screen.suspects import doubted_readings
from gpfda_torch.eo.arrays.cube import Cube
from gpfda_torch.eo.arrays.directions import warn_of_line
from gpfda_torch.eo.arrays.layers import Error, Quality
from gpfda_torch.eo.arrays.level_model import LevelModel
from gpfda_torch.eo.arrays.levels import split_levels
from gpfda_torch.eo.arrays.markers import Missing
from gpfda_torch.eo.arrays.masks import Mask
from gpfda_torch.eo.arrays.readings import Outliers, readings_of, scaled_error
from gpfda_torch.eo.arrays.survey import Survey
from gpfda_torch.eo.arrays.transforms import Bounds, Transform, TransformName
from gpfda_torch.eo.fitting import check_options, surveys
from gpfda_torch.support.clouds import hide_patches
from gpfda_torch.support.geometry import euclidean

_MIN_OBSERVED = 5
_N_QUANTILES = 200
_NOTABLE_SHARE, _NOTABLE_RISE = 0.01, 1.1  # of unscored readings, and of the RMSE with them


def validate(
    data: xr.DataArray,
    mask: Mask = None,
    seed: int = 0,
    *,
    transform: TransformName = None,
    bounds: Bounds = None,
    device: str | torch.device | None = None,
    progress: bool | None = None,
    missing: Missing = None,
    outliers: Outliers = "ignore",
    quality: Quality = None,
    error: Error = None,
) -> dict[str, float]:
    """Hide cloud-shaped patches of the observations, fill them, and score the result.

    A date is hidden under the real gaps of another where suitable ones exist, and under simulated
    clouds otherwise. The arguments are those of `fill`. Only values inside `mask` are hidden, and
    `seed` also chooses the patches. Levels are scored together, and a chunked array on a sample.
    Hidden readings that are doubted are not scored, unless `outliers="trust"`.

    Returns:
        `rmse`, `mae` and `crps`, in the units of the data, and `coverage`, the share of the hidden
        values inside their 95% intervals.

    Example:
        >>> x = np.linspace(0.0, 1.0, 8)
        >>> list(validate(xr.DataArray(np.add.outer(x, x), coords={"y": x, "x": x})))
        ['rmse', 'mae', 'crps', 'coverage']
    """
    options = check_options(transform, bounds, seed, device, missing, outliers)
    levels = split_levels(data, mask, missing, quality, error)
    if not options.is_identity:
        warn_of_line(data.attrs, plain=False)
    scores, counts, most, n_hidden, squares = [], [], 0, 0, 0.0
    for survey in surveys(levels, options, seed, outliers):
        cube = survey.cube
        most = max(most, available := int(_candidates(cube).sum()))
        if available < _MIN_OBSERVED:
            continue
        hidden = choose_hidden(cube, seed)
        good = (
            np.ones(hidden.sum(), bool)
            if outliers == "trust"
            else ~_doubted(survey, options)[hidden]
        )
        if not good.any():
            continue
        visible = replace(cube, values=np.where(hidden, np.nan, cube.values))
        model = LevelModel.fit(
            replace(survey, cube=visible), options, outliers, seed, device, progress
        )
        truth, mean, std = _predicted(model, cube, visible, hidden)
        scores.append(_score(truth[good], mean[good], std[good], model.transform))
        counts.append(int(good.sum()))
        n_hidden += len(truth)
        squares += float(np.sum((truth - model.transform.inverse(mean)) ** 2))
    if not scores:
        raise ValueError(
            f"There are too few observed values to hide some: {most}, where validation "
            f"needs {_MIN_OBSERVED}. Pass more data, or a wider mask."
        )

    def pooled(name: str, power: int) -> float:
        powers = [score[name] ** power for score in scores]
        return float(np.average(powers, weights=counts) ** (1 / power))

    result = {name: pooled(name, 2 if name == "rmse" else 1) for name in scores[0]}
    left_out, with_all = n_hidden - sum(counts), (squares / n_hidden) ** 0.5
    if left_out and (
        left_out > _NOTABLE_SHARE * n_hidden or with_all > _NOTABLE_RISE * result["rmse"]
    ):
        warnings.warn(
            f"{left_out:,} of the {n_hidden:,} hidden readings are doubted as outliers"
            f"{' or of lower quality' * (quality is not None)}, and are not scored. "
            f"With them the RMSE is {with_all:.3g}. "
            'Pass outliers="trust" to score them all.',
            stacklevel=2,
        )
    return result


def choose_hidden(cube: Cube, seed: int) -> NDArray[np.bool_]:
    """The observed cells to score on, (T, N): at least one, and never all."""
    points = euclidean(cube.sites, cube.lonlat)
    return hide_patches(points, _candidates(cube), np.random.default_rng(seed))


def _candidates(cube: Cube) -> NDArray[np.bool_]:
    return ~np.isnan(cube.values) & cube.wanted


def _doubted(survey: Survey, transform: Transform) -> NDArray[np.bool_]:
    """The bad readings, (T, N), as all of the data show them."""
    cube = survey.cube
    circle = survey.circle and survey.circle.fitted_to(cube.values)
    return np.logical_or.reduce(
        [
            merged.of_readings(
                doubted_readings(cube.sites, merged.times, merged.means, cube.lonlat, hints)
            )
            for merged, hints in readings_of(cube, transform.fitted_to(cube.values), circle, False)
        ]
    )


def _predicted(
    model: LevelModel, cube: Cube, visible: Cube, hidden: NDArray[np.bool_]
) -> tuple[NDArray, NDArray, NDArray]:
    """The `hidden` readings of `cube`, and their mean and std on the transform's scale."""
    prediction = model.predict(visible, hidden)
    truth, mean, std = cube.values[hidden], prediction.mean[hidden], prediction.std[hidden]
    if (error := scaled_error(cube, model.transform)) is not None:
        # A gap's std holds the mean of the known errors, where these readings have their own.
        change = np.nan_to_num(error[hidden] ** 2 - model.models[0].error_variance_)
        std = np.sqrt((std**2 + change * (model.circle is None)).clip(min=0))
    if model.circle is not None:  # errors are measured the short way round
        mean = model.circle.wrapped(mean, truth - model.circle.period / 2)
    return truth, mean, std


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
