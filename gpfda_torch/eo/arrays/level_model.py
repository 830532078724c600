"""The fitted model of one level, in the user's units."""

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from gpfda_torch.cube.model import CubeModel
from gpfda_torch.cube.predict.sharing import SharedBlocks
from gpfda_torch.cube.screen.hints import Screened
from gpfda_torch.eo.arrays.codes import spell_codes
from gpfda_torch.eo.arrays.cube import Cube
from gpfda_torch.eo.arrays.directions import Circle
from gpfda_torch.eo.arrays.kinds import advice_on_skew
from gpfda_torch.eo.arrays.layers import check_error
from gpfda_torch.eo.arrays.readings import Outliers, Readings, readings_of, scaled_error
from gpfda_torch.eo.arrays.results import FLAG_MEANINGS, suffixes
from gpfda_torch.eo.arrays.survey import Survey
from gpfda_torch.eo.arrays.transforms import Transform
from gpfda_torch.support.reports import report_line

_CELLS_AT_ONCE = 2**15


class Prediction(NamedTuple):
    """(T, N) tables. The numbers are a measurement's, on the transform's scale, at `cells`."""

    mean: NDArray
    std: NDArray
    cells: NDArray[np.bool_]  # the gaps, and any readings that are replaced
    doubted: NDArray[np.bool_]
    summary: str = ""  # these two are of the screening
    warning: str = ""


class Filled(NamedTuple):
    """The variables of the result, each (T, *space), and what the screening had to say."""

    arrays: dict[str, NDArray]  # by the suffix of their names
    summary: str
    warning: str


@dataclass(frozen=True)
class LevelModel:
    """Gaussian models behind a transform: one, two for a direction, or none without data."""

    models: tuple[CubeModel, ...]
    transform: Transform
    outliers: Outliers = "ignore"
    circle: Circle | None = None
    codes: dict[float, int] = field(default_factory=dict)  # undeclared, with their counts
    advice: str = ""

    @classmethod
    def fit(
        cls,
        survey: Survey,
        transform: Transform,
        outliers: Outliers,
        seed: int,
        device: str | torch.device | None,
        progress: bool | None,
        reusable: bool = True,
        class_names: Mapping[float, str] | None = None,
        sibling: "LevelModel | None" = None,
    ) -> "LevelModel":
        """`sibling` is the model of another variable with the same gaps, to start from."""
        cube = survey.cube
        if cube.is_empty:
            return cls((), transform, outliers)
        transform = transform.fitted_to(cube.values)
        circle = survey.circle and survey.circle.fitted_to(cube.values)
        models = []
        start: dict[str, Any] = {"sibling": sibling.models[0]} if sibling else {}
        for merged, hints in readings_of(cube, transform, circle, outliers == "trust"):
            models.append(model := CubeModel(seed=seed, device=device, progress=progress))
            table = cube.sites, merged.times, merged.means
            named = hints._replace(names=class_names)
            model.fit(*table, cube.lonlat, cube.cycles, reusable, hints=named, **start)
        advice = "" if transform.log or circle else advice_on_skew(cube.values)
        return cls(tuple(models), transform, outliers, circle, survey.codes, advice)

    def with_settings(
        self, outliers: Outliers, device: str | torch.device | None, progress: bool | None
    ) -> "LevelModel":
        """With settings that may have changed since the fit."""
        models = tuple(map(copy.copy, self.models))
        for model in models:
            model.device, model.progress = device, progress
        codes = {} if outliers == "trust" else self.codes
        return replace(self, models=models, outliers=outliers, codes=codes)

    def sharing(self, blocks: SharedBlocks) -> "LevelModel":
        """A copy that shares its search for neighbours with all that are given these `blocks`."""
        models = tuple(map(copy.copy, self.models))
        for model in models:
            model.shared_blocks = blocks
        return replace(self, models=models)

    def knows(self, times: NDArray) -> bool:
        """Whether all the `times` are among the fitted dates."""
        return all(model.knows(np.unique(times)) for model in self.models)

    def on_dates(self, cube: Cube) -> "LevelModel":
        """With the mean and variance of each date estimated from `cube`."""
        if not self.models or cube.is_empty:
            return replace(self, models=())
        models = tuple(
            model.on_dates(cube.sites, merged.times, merged.means, hints=hints)
            for model, (merged, hints) in zip(self.models, self._readings(cube), strict=True)
        )
        return replace(self, models=models)

    def predict(self, cube: Cube, gaps: NDArray[np.bool_], tile: bool = False) -> Prediction:
        """Screen the readings, and predict the `gaps` from them."""
        doubted = np.zeros(gaps.shape, dtype=bool)
        nothing = np.broadcast_to(np.nan, gaps.shape)
        if not self.models or not gaps.size or (tile and not (gaps.any() or self.flags_outliers)):
            return Prediction(nothing, nothing, doubted, doubted)
        parts = list(zip(self.models, self._readings(cube, tile), strict=True))
        screens = [_screen(model, cube, readings) for model, readings in parts]
        bad = np.logical_or.reduce([screened.doubted for screened in screens])
        doubted = parts[0][1].merged.of_readings(bad)
        if self.outliers == "replace":
            gaps = gaps | (doubted & cube.wanted)
            screens = [s._replace(values=np.where(bad, np.nan, s.values)) for s in screens]
        worst = max(screens, key=lambda screened: screened.doubted.sum())
        if not gaps.any():
            return Prediction(nothing, nothing, gaps, doubted, worst.summary, worst.warning)

        found = []
        for (model, (merged, hints)), (values, excess, *_) in zip(parts, screens, strict=True):
            krige = partial(model.apply, cube.sites, merged.times, values, excess=excess)
            if hints.covariates:
                krige = partial(krige, covariates=hints.covariates)
            found.append(merged.predict(krige, gaps, values, model.noise_std_, excess))
        mean, std = self.circle.direction(*zip(*found, strict=True)) if self.circle else found[0]
        return Prediction(mean, std, gaps, doubted, worst.summary, worst.warning)

    def fill(self, cube: Cube, tile: bool = False) -> Filled:
        """`tile` says that `cube` is only a part of the data."""
        self.transform.check(cube.values)
        if "error" in cube.layers:
            check_error(cube.layers["error"], cube.values)
        gaps = np.isnan(cube.values) & cube.wanted
        mean, std, cells, doubted, *words = self.predict(cube, gaps, tile)
        values = np.where(cells, np.nan, cube.values) if self.outliers == "replace" else cube.values
        noise = np.broadcast_to(self._noise_std, values.shape)
        if (error := scaled_error(cube, self.transform)) is not None:
            noise = np.hypot(noise, np.nan_to_num(error))
        tables = self._tables(values, mean, std, noise)
        del mean, std
        arrays = {suffix: cube.to_array(tables.pop(suffix)) for suffix in list(tables)}
        arrays["_filled"] = cube.to_array(cells, elsewhere=False)
        if self.flags_outliers:
            arrays["_outlier"] = cube.to_array(doubted, elsewhere=False)
        return Filled(arrays, *words)

    def summary(self) -> str:
        if not self.models:
            return "Nothing was observed, so nothing is filled."
        scale = "; the figures above are on that scale" * self.transform.log
        circular = "filled as a unit vector; the figures above are of one of its two components"
        lines = {
            "transform": self.transform.describe() + scale,
            "direction": circular if self.circle else "",
            "gap codes": spell_codes(self.codes),
            "advice": self.advice,
        }
        return self.models[0].summary() + "".join(report_line(*line) for line in lines.items())

    @property
    def flags_outliers(self) -> bool:
        return "_outlier" in suffixes(self.transform, self.outliers)

    @property
    def warning(self) -> str:
        """What the screening had to say of the fitted data."""
        return max((model.warning_ for model in self.models), key=len, default="")

    @property
    def _noise_std(self) -> float:
        stds = [model.noise_std_ for model in self.models] or [np.nan]
        return float(self.circle.std(math.hypot(*stds)) if self.circle else stds[0])

    def _readings(self, cube: Cube, tile: bool = False) -> list[Readings]:
        return readings_of(cube, self.transform, self.circle, self.outliers == "trust", tile)

    def _tables(self, values: NDArray, *others: NDArray) -> dict[str, NDArray]:
        """`_in_units` for whole (T, N) tables, whose temporaries would take gigabytes at once."""
        names = [suffix for suffix in suffixes(self.transform) if suffix not in FLAG_MEANINGS]
        tables = {suffix: np.empty(values.size, values.dtype) for suffix in names}
        flat = [table.reshape(-1) for table in (values, *others)]
        for start in range(0, values.size, _CELLS_AT_ONCE):
            cells = slice(start, start + _CELLS_AT_ONCE)
            for suffix, part in self._in_units(*(table[cells] for table in flat)).items():
                tables[suffix][cells] = part
        return {suffix: table.reshape(values.shape) for suffix, table in tables.items()}

    def _in_units(
        self, values: NDArray, mean: NDArray, std: NDArray, noise: NDArray
    ) -> dict[str, NDArray]:
        """The numbers of the result, from the observed `values` and what `predict` gave."""
        transform, missing = self.transform, np.isnan(values)
        mean = np.where(missing, mean, transform.forward(values)).astype(np.float64, copy=False)
        std = np.where(missing, std, noise)
        values = np.where(missing, transform.inverse(mean).astype(values.dtype), values)
        numbers = {"": values, "_std": transform.std(mean, std)}
        if not transform.is_identity:
            lower, upper = transform.interval(mean, std)
            # Rounding must not leave an observation outside an interval of no width.
            inside = values.clip(transform.low, transform.high)
            numbers |= {"_lower": np.minimum(lower, inside), "_upper": np.maximum(upper, inside)}
        return numbers


def _screen(model: CubeModel, cube: Cube, readings: Readings) -> Screened:
    merged, hints = readings
    if cube.is_empty:
        return Screened(merged.means, None, np.zeros(merged.means.shape, dtype=bool))
    return model.screen(cube.sites, merged.times, merged.means, hints)
