"""Measure how well a labelled array can be filled."""

import warnings
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
import xarray as xr
from numpy.typing import NDArray
from scipy.special import ndtri

from gpfda_torch import metrics
from gpfda_torch.cube.screen.suspects import doubted_readings
from gpfda_torch.eo.arrays.covariates import Covariates
from gpfda_torch.eo.arrays.cube import Cube
from gpfda_torch.eo.arrays.directions import warn_of_line
from gpfda_torch.eo.arrays.layers import Error, Quality
from gpfda_torch.eo.arrays.level_model import LevelModel
from gpfda_torch.eo.arrays.markers import Missing
from gpfda_torch.eo.arrays.masks import Mask
from gpfda_torch.eo.arrays.peers import Siblings, share_gaps
from gpfda_torch.eo.arrays.readings import Outliers, readings_of, scaled_error
from gpfda_torch.eo.arrays.survey import Survey
from gpfda_torch.eo.arrays.transforms import Bounds, Transform, TransformName
from gpfda_torch.eo.arrays.variables import (
    ByName,
    Data,
    all_levels,
    arrays_to_fill,
    split_variables,
)
from gpfda_torch.eo.fitting import options_by_name, surveys
from gpfda_torch.support.clouds import hide_patches
from gpfda_torch.support.geometry import euclidean

_MIN_OBSERVED = 5
_N_QUANTILES = 200
_NOTABLE_SHARE, _NOTABLE_RISE = 0.01, 1.1  # of unscored readings, and of the RMSE with them


def validate(
    data: Data,
    mask: Mask = None,
    seed: int = 0,
    *,
    transform: ByName[TransformName] = None,
    bounds: ByName[Bounds] = None,
    device: str | torch.device | None = None,
    progress: bool | None = None,
    missing: ByName[Missing] = None,
    outliers: Outliers = "ignore",
    quality: ByName[Quality] = None,
    error: ByName[Error] = None,
    covariates: Covariates = None,
) -> dict[str, Any]:
    """Hide cloud-shaped patches of the observations, fill them, and score the result.

    A date is hidden under the real gaps of another where suitable ones exist, and under simulated
    clouds otherwise. The arguments are those of `fill`. Only values inside `mask` are hidden, and
    `seed` also chooses the patches. Levels are scored together, and a chunked array on a sample.
    Hidden readings that are doubted are not scored, unless `outliers="trust"`.
    Variables of a `Dataset` that share their gaps lose the same cells together. The other variables
    and the covariates stay visible.

    Returns:
        `rmse`, `mae` and `crps`, in the units of the data, and `coverage`, the share of the hidden
        values inside their 95% intervals. For a `Dataset`, these by the name of each variable.

    Example:
        >>> x = np.linspace(0.0, 1.0, 8)
        >>> list(validate(xr.DataArray(np.add.outer(x, x), coords={"y": x, "x": x})))
        ['rmse', 'mae', 'crps', 'coverage']
    """
    arrays = arrays_to_fill(data, quality, error)
    options = options_by_name(arrays, transform, bounds, seed, device, outliers)
    variables = split_variables(arrays, mask, missing, quality, error, covariates)
    for name, array in arrays.items():
        if not options[name].is_identity:
            warn_of_line(array.attrs, False, name)
    tallies = {v.name: _Tally(v.name, v.quality is not None) for v in variables}
    siblings, most = Siblings(), 0
    for level, scale, survey in surveys(all_levels(variables), options, seed, outliers):
        cube = survey.cube
        most = max(most, available := int(_candidates(cube).sum()))
        if available < _MIN_OBSERVED:
            continue
        hidden = choose_hidden(cube, seed)
        good = (
            np.ones(hidden.sum(), bool) if outliers == "trust" else ~_doubted(survey, scale)[hidden]
        )
        if not good.any():
            continue
        visible = _without(cube, hidden, str(level.data.name))
        sibling = siblings.find(level, cube)
        model = LevelModel.fit(
            replace(survey, cube=visible), scale, outliers, seed, device, progress, sibling=sibling
        )
        if sibling is None:
            siblings.add(level, cube, model)
        tallies[level.name].add(*_predicted(model, cube, visible, hidden), good, model.transform)
    if not any(tally.scores for tally in tallies.values()):
        raise ValueError(
            f"There are too few observed values to hide some: {most}, where validation "
            f"needs {_MIN_OBSERVED}. Pass more data, or a wider mask."
        )
    results = dict(zip(tallies, map(_Tally.result, tallies.values()), strict=True))
    return results if isinstance(data, xr.Dataset) else results[""]


@dataclass
class _Tally:
    """The scores of the levels of one variable."""

    name: str
    has_quality: bool
    scores: list[dict[str, float]] = field(default_factory=list)
    counts: list[int] = field(default_factory=list)
    n_hidden: int = 0
    squares: float = 0.0  # of the errors on all hidden readings, doubted or not

    def add(
        self, truth: NDArray, mean: NDArray, std: NDArray, good: NDArray, transform: Transform
    ) -> None:
        self.scores.append(_score(truth[good], mean[good], std[good], transform))
        self.counts.append(int(good.sum()))
        self.n_hidden += len(truth)
        self.squares += float(np.sum((truth - transform.inverse(mean)) ** 2))

    def result(self) -> dict[str, float]:
        """The pooled scores, with a warning of what they leave out."""
        if not self.scores:
            self._warn("There are too few observed values to hide some, so the scores are NaN.")
            return dict.fromkeys(("rmse", "mae", "crps", "coverage"), np.nan)
        result = {name: self._pooled(name, 2 if name == "rmse" else 1) for name in self.scores[0]}
        n_hidden = self.n_hidden
        left_out, with_all = n_hidden - sum(self.counts), (self.squares / n_hidden) ** 0.5
        if left_out and (
            left_out > _NOTABLE_SHARE * n_hidden or with_all > _NOTABLE_RISE * result["rmse"]
        ):
            self._warn(
                f"{left_out:,} of the {n_hidden:,} hidden readings are doubted as outliers"
                f"{' or of lower quality' * self.has_quality}, and are not scored. "
                f"With them the RMSE is {with_all:.3g}. "
                'Pass outliers="trust" to score them all.'
            )
        return result

    def _pooled(self, name: str, power: int) -> float:
        powers = [score[name] ** power for score in self.scores]
        return float(np.average(powers, weights=self.counts) ** (1 / power))

    def _warn(self, text: str) -> None:
        warnings.warn(f"{self.name}: " * bool(self.name) + text, stacklevel=4)


def choose_hidden(cube: Cube, seed: int) -> NDArray[np.bool_]:
    """The observed cells to score on, (T, N): at least one, and never all."""
    points = euclidean(cube.sites, cube.lonlat)
    return hide_patches(points, _candidates(cube), np.random.default_rng(seed))


def _without(cube: Cube, hidden: NDArray[np.bool_], name: str) -> Cube:
    """`cube` with gaps at the `hidden` cells, also in the variables that share its gaps.

    So has a covariate that is the variable `name` itself, as it was before a selection or a mask.
    """
    gaps, covariates = np.isnan(cube.values), dict(cube.covariates)
    for predictor, table in cube.covariates.items():
        if predictor.filled:
            together = share_gaps(gaps, np.isnan(table))
        else:
            namesake = predictor.name in (name, f"{name} (2)") and table.shape == gaps.shape
            together = namesake and np.array_equal(table[hidden], cube.values[hidden])
        if together:
            covariates[predictor] = np.where(hidden, np.nan, table)
    return replace(cube, values=np.where(hidden, np.nan, cube.values), covariates=covariates)


def _candidates(cube: Cube) -> NDArray[np.bool_]:
    return ~np.isnan(cube.values) & cube.wanted


def _doubted(survey: Survey, transform: Transform) -> NDArray[np.bool_]:
    """The bad readings, (T, N), as all of the data show them."""
    cube = replace(survey.cube, covariates={})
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
