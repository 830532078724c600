"""The fitted models of all the levels of a labelled array."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
import xarray as xr

from gpfda_torch.eo.arrays.codes import spell_codes
from gpfda_torch.eo.arrays.cube import Cube
from gpfda_torch.eo.arrays.directions import warn_of_line
from gpfda_torch.eo.arrays.layers import Error, Quality, class_names
from gpfda_torch.eo.arrays.level_model import LevelModel
from gpfda_torch.eo.arrays.levels import Level, about, join_levels, label, spell, split_levels
from gpfda_torch.eo.arrays.markers import Missing
from gpfda_torch.eo.arrays.masks import Mask
from gpfda_torch.eo.arrays.readings import Outliers, check_outliers
from gpfda_torch.eo.arrays.results import report_line, result_name, suffixes, to_dataset
from gpfda_torch.eo.arrays.transforms import Bounds, TransformName
from gpfda_torch.eo.dask import chunked
from gpfda_torch.eo.dask.sampling import is_sampled
from gpfda_torch.eo.fitting import check_options, nothing_observed, survey, surveys
from gpfda_torch.eo.memory import require_room
from gpfda_torch.support.tensors import checked_device


class ArrayModel:
    """All that a `Filler` does, but for saving and scikit-learn's methods.

    `fill` and the command use it as it is, since scikit-learn takes a second to import.
    """

    _reusable = False  # they fill only the data that were fitted, which can spare part of the fit

    def __init__(
        self,
        transform: TransformName = None,
        bounds: Bounds = None,
        *,
        seed: int = 0,
        device: str | torch.device | None = None,
        progress: bool | None = None,
        missing: Missing = None,
        outliers: Outliers = "ignore",
    ) -> None:
        self.transform, self.bounds = transform, bounds
        self.seed, self.device, self.progress = seed, device, progress
        self.missing, self.outliers = missing, outliers

    def fit(
        self, data: xr.DataArray, mask: Mask = None, *, quality: Quality = None, error: Error = None
    ) -> Self:
        """Fit one model to each level of `data`, or to a sample of it if it is chunked.

        The arguments are as in `gpfda_torch.fill`.
        """
        seed, device, outliers = self.seed, self.device, self.outliers
        options = check_options(self.transform, self.bounds, seed, device, self.missing, outliers)
        levels = split_levels(data, mask, self.missing, quality, error)
        result_name(data, suffixes(options, outliers))
        reusable = self._reusable or levels[0].is_lazy
        setting = int(seed), device, self.progress, reusable, class_names(quality)
        self._models = [
            LevelModel.fit(found, options, outliers, *setting)
            for found in surveys(levels, options, seed, outliers)
        ]
        first = levels[0]
        self.levels_ = [level.labels for level in levels]
        self.units_ = _units(data)
        self._sampled = is_sampled(first)
        self._space_kind, self._space_units = _kind_of_space(first), _units(first.space.x)
        self._time_kind = _kind_of_time(first)
        return self

    def fill(
        self, data: xr.DataArray, mask: Mask = None, *, quality: Quality = None, error: Error = None
    ) -> xr.Dataset:
        """The result of `gpfda_torch.fill`, for data that are like the fitted ones."""
        checked_device(self.device or "cpu")
        check_outliers(self.outliers)
        levels = split_levels(data, mask, self.missing, quality, error)
        options = self._models[0].transform
        result_name(data, suffixes(options, self.outliers))
        self._check_alike(levels[0])
        fitted = self._models_for(levels)
        require_room(levels)
        if not any(model.circle for model in fitted):
            warn_of_line(data.attrs, options.is_identity)

        report, models = self.summary() + _note_repeats(levels[0]), []
        for k, level in enumerate(levels):
            model, codes = self._ready(fitted[k], level)
            if codes and codes != fitted[k].codes:
                report += _note_of_data(level, f"gap codes {spell_codes(codes)}")
            levels[k] = level.without(model.codes | codes)
            models.append(model)
        fill = self._fill_in_tiles if levels[0].is_lazy else self._fill_in_memory
        arrays, notes = fill(levels, models)
        variables = {
            suffix: join_levels([array.pop(suffix) for array in arrays], levels[0], data)
            for suffix in suffixes(options, self.outliers)
        }
        markers = tuple(dict.fromkeys(marker for level in levels for marker in level.markers))
        return to_dataset(variables, data, options, markers).assign_attrs(
            gpfda_model=report + notes
        )

    def summary(self) -> str:
        """A few lines for each level on what was fitted, and on what is approximate."""
        levels = zip(self.levels_, self._models, strict=True)
        report = "\n".join(about(labels, model.summary()) for labels, model in levels)
        sampled = "fitted to regions, not to all of the data" * self._sampled
        return report + report_line("sampled", sampled)

    def _fill_in_memory(
        self, levels: Sequence[Level], models: Sequence[LevelModel]
    ) -> tuple[list[dict[str, Any]], str]:
        """The arrays of each level, and further lines for the report."""
        arrays, notes = [], ""
        for level, model in zip(levels, models, strict=True):
            filled = model.fill(Cube.from_level(level))
            arrays.append(filled.arrays)
            _warn_of(level, filled.warning)
            if self._reusable and filled.summary.strip() not in model.summary():
                notes += _note_of_data(level, " ".join(filled.summary.split()))
        return arrays, notes

    def _fill_in_tiles(
        self, levels: Sequence[Level], models: Sequence[LevelModel]
    ) -> tuple[list[dict[str, Any]], str]:
        """The same, as lazy arrays."""
        halo = max((model.halo_ for fitted in models for model in fitted.models), default=0)
        cuts, arrays = chunked.plan_tiles(levels[0], halo), []
        for level, model in zip(levels, models, strict=True):
            arrays.append(chunked.fill_in_tiles(level, model, cuts))
            _warn_of(level, model.warning)
        return arrays, report_line("tiled", chunked.describe_tiles(cuts, halo))

    def _ready(self, fitted: LevelModel, level: Level) -> tuple[LevelModel, dict[float, int]]:
        """`fitted` for the dates of `level`, and the undeclared codes that were seen in it."""
        progress, codes = False if level.is_lazy else self.progress, {}
        model = fitted.with_settings(self.outliers, self.device, progress)
        # Two images without a date need not be of one day.
        new_dates = bool(model.models) and not (level.dated and model.knows(level.times))
        if new_dates or (self._reusable and not level.is_lazy):
            found = survey(level, model.transform, self.seed, self.outliers, model.codes)
            if self._reusable:  # or the fit has warned of these very data
                found.warn()
            codes = found.codes
            model = replace(
                model, circle=model.circle and model.circle.written_as(found.cube.values)
            )
            model = model.on_dates(found.cube) if new_dates else model
        if not model.models and not level.labels:
            raise nothing_observed()
        if not model.models:
            warnings.warn(
                f"The level {spell(level.labels)} has no observations, or had none in the fit, so "
                "its gaps stay NaN.",
                stacklevel=4,
            )
        return model, codes

    def _check_alike(self, level: Level) -> None:
        """Refuse data in which the fitted variances and ranges would mean something else."""
        rename = "Convert them, correct the attribute if it is only spelt differently,"
        planar = None if level.space.lonlat else _units(level.space.x)
        for what, fitted, given, remedy in [
            ("values in the units", self.units_, _units(level.data), rename),
            ("the coordinates", self._space_kind, _kind_of_space(level), "Reproject them,"),
            ("coordinates in the units", self._space_units, planar, rename),
            ("times that are", self._time_kind, _kind_of_time(level), "Convert them,"),
        ]:
            if fitted and given and fitted != given:
                raise ValueError(
                    f"The model was fitted to {what} {fitted!r}, but the data have {given!r}. "
                    f"{remedy} or fit a new model."
                )

    def _models_for(self, levels: Sequence[Level]) -> list[LevelModel]:
        """The model of each level. Fitted levels may come in any order, or some of them alone."""
        if [level.labels for level in levels] == self.levels_:
            return self._models
        models = []
        for level in levels:
            coords = level.data.coords  # a level that was selected is left as a scalar among them
            labels = {d: label(coords[d]) for d in self.levels_[0] if d in coords}
            labels |= level.labels
            if self.levels_.count(labels) != 1:
                fitted = "; ".join(map(spell, self.levels_))
                raise ValueError(
                    f"The data have {f'the level {spell(labels)}' if labels else 'no levels'}, but "
                    f"the model was fitted to {f'the levels {fitted}' if fitted else 'no levels'}. "
                    "Select what was fitted, or fit a new model."
                )
            models.append(self._models[self.levels_.index(labels)])
        return models


def _warn_of(level: Level, warning: str) -> None:
    if warning:
        warnings.warn(about(level.labels, warning), stacklevel=5)


def _note_of_data(level: Level, text: str) -> str:
    """The report's line on data that are not the fitted ones."""
    return report_line("these data", about(level.labels, text))


def _note_repeats(level: Level) -> str:
    """Warn of repeated times, which may be a fault of the axis, and give the report's line."""
    count = len(level.times) - len(np.unique(level.times))
    if not count:
        return ""
    words = f"{count} of the {len(level.times)} images repeat a time"
    warnings.warn(
        f"{words}, so the readings of each time are averaged to fill its gaps. If they are of "
        f"different times or levels, correct the times along {level.data.dims[0]!r}.",
        stacklevel=3,
    )
    return report_line("averaged", words)


def _units(array: xr.DataArray) -> str | None:
    return str(array.attrs.get("units", "")).strip() or None


def _kind_of_space(level: Level) -> str:
    return "lon and lat" if level.space.lonlat else "x and y"


def _kind_of_time(level: Level) -> str | None:
    if len(level.times) == 1:
        return None
    return "dates" if level.cycles else "bare numbers"
