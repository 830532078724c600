"""The fitted models of a labelled array, or of the variables of a dataset."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
import xarray as xr

from gpfda_torch.cube.predict.sharing import SharedBlocks
from gpfda_torch.eo.arrays.codes import spell_codes
from gpfda_torch.eo.arrays.covariates import Covariates
from gpfda_torch.eo.arrays.cube import Cube
from gpfda_torch.eo.arrays.directions import warn_of_line
from gpfda_torch.eo.arrays.layers import Error, Quality, class_names
from gpfda_torch.eo.arrays.level_model import LevelModel
from gpfda_torch.eo.arrays.levels import Level, about, join_levels, spell
from gpfda_torch.eo.arrays.markers import Missing
from gpfda_torch.eo.arrays.masks import Mask
from gpfda_torch.eo.arrays.peers import Siblings, with_peers
from gpfda_torch.eo.arrays.readings import Outliers, check_outliers
from gpfda_torch.eo.arrays.results import (
    check_names,
    join_results,
    result_name,
    suffixes,
    to_dataset,
)
from gpfda_torch.eo.arrays.roles import naming
from gpfda_torch.eo.arrays.transforms import Bounds, Transform, TransformName
from gpfda_torch.eo.arrays.variables import (
    ByName,
    Data,
    Variable,
    all_levels,
    arrays_to_fill,
    split_variables,
)
from gpfda_torch.eo.dask import chunked
from gpfda_torch.eo.fitting import first_look, nothing_observed, options_by_name, survey, surveys
from gpfda_torch.eo.memory import require_room
from gpfda_torch.eo.variable_model import VariableModel
from gpfda_torch.support.reports import report_line
from gpfda_torch.support.tensors import checked_device


class ArrayModel:
    """All that a `Filler` does, but for saving and scikit-learn's methods.

    `fill` and the command use it as it is, since scikit-learn takes a second to import.
    """

    _reusable = False  # they fill only the data that were fitted, which can spare part of the fit
    _variables: dict[str, VariableModel]
    _covariate_units: dict[str, str | None]
    variables_: list[str] | None
    covariates_: list[str]

    def __init__(
        self,
        transform: ByName[TransformName] = None,
        bounds: ByName[Bounds] = None,
        *,
        seed: int = 0,
        device: str | torch.device | None = None,
        progress: bool | None = None,
        missing: ByName[Missing] = None,
        outliers: Outliers = "ignore",
    ) -> None:
        self.transform, self.bounds = transform, bounds
        self.seed, self.device, self.progress = seed, device, progress
        self.missing, self.outliers = missing, outliers

    def fit(
        self,
        data: Data,
        mask: Mask = None,
        *,
        quality: ByName[Quality] = None,
        error: ByName[Error] = None,
        covariates: Covariates = None,
    ) -> Self:
        """Fit one model to each variable and level of `data`, or to a sample if it is chunked.

        The arguments are as in `gpfda_torch.fill`.
        """
        seed, device, outliers = self.seed, self.device, self.outliers
        arrays = arrays_to_fill(data, quality, error)
        options = options_by_name(arrays, self.transform, self.bounds, seed, device, outliers)
        variables = split_variables(arrays, mask, self.missing, quality, error, covariates)
        for variable in variables:
            self._check_names(data, variable, options[variable.name])
        classes = {variable.name: class_names(variable.quality) for variable in variables}
        models: dict[str, list[LevelModel]] = {name: [] for name in arrays}
        siblings = Siblings()
        for level, transform, found in surveys(all_levels(variables), options, seed, outliers):
            reusable, sibling = self._reusable or level.is_lazy, siblings.find(level, found.cube)
            setting = int(seed), device, self.progress, reusable, classes[level.name], sibling
            models[level.name].append(model := LevelModel.fit(found, transform, outliers, *setting))
            if sibling is None:
                siblings.add(level, found.cube, model)
        fitted = {v.name: VariableModel.of(v, models[v.name]) for v in variables}
        vars(self).update(fitted_state(fitted, variables[0].covariate_units))
        return self

    def fill(
        self,
        data: Data,
        mask: Mask = None,
        *,
        quality: ByName[Quality] = None,
        error: ByName[Error] = None,
        covariates: Covariates = None,
    ) -> xr.Dataset:
        """The result of `gpfda_torch.fill`, for data that are like the fitted ones."""
        checked_device(self.device or "cpu")
        check_outliers(self.outliers)
        arrays = self._fitted_arrays(data, quality, error)
        variables = split_variables(arrays, mask, self.missing, quality, error, covariates)
        self._check_covariates(variables[0].covariate_units)
        fitted, models = dict(zip(arrays, self._variables.values(), strict=True)), {}
        for variable in variables:
            own = fitted[variable.name]
            self._check_names(data, variable, own.models[0].transform)
            with naming(variable.name):
                own.check_alike(variable.levels[0])
                models[variable.name] = own.models_for(variable.levels)
        require_room(levels := all_levels(variables))
        if len(variables) > 1:
            flat = [model for own in models.values() for model in own]
            levels = with_peers(levels, list(map(self._as_peer, flat, levels)))
            if not levels[0].is_lazy:
                blocks = SharedBlocks()
                models = {name: [m.sharing(blocks) for m in own] for name, own in models.items()}

        results, reports = {}, {}
        for variable in variables:
            name = variable.name
            informed = replace(variable, levels=[level for level in levels if level.name == name])
            results[name], notes = self._fill_variable(informed, models[name])
            reports[name] = fitted[name].summary() + notes
        if not isinstance(data, xr.Dataset):
            return results[""].assign_attrs(gpfda_model=reports[""])
        passed = ", ".join(str(name) for name in data.data_vars if str(name) not in results)
        report = _sections(reports) + f"\n\nPassed through unchanged: {passed}" * bool(passed)
        return join_results(data, results).assign_attrs(gpfda_model=report)

    def summary(self) -> str:
        """A few lines for each variable and level on what was fitted, and what is approximate."""
        return _sections({name: fitted.summary() for name, fitted in self._variables.items()})

    def _fitted_arrays(
        self, data: Data, quality: ByName[Quality], error: ByName[Error]
    ) -> dict[str, xr.DataArray]:
        """The arrays of `data` for the fitted variables, in their order."""
        arrays, names = arrays_to_fill(data, quality, error), list(self._variables)
        if len(arrays) == len(names) == 1 and "" in (*arrays, *names):
            return arrays
        offered = {str(n): data[n] for n in data.data_vars} if isinstance(data, xr.Dataset) else {}
        if not offered.keys() >= set(names):
            raise ValueError(
                f"The model was fitted to {f'the variables {names}' if any(names) else 'one array'}"
                f", but the data {f'have {list(offered)}' if offered else 'are one array'}. "
                "Pass what was fitted, or fit a new model."
            )
        if others := [name for name in arrays if name not in names]:
            warnings.warn(
                f"The model was not fitted to {others}, so any gaps in them stay.", stacklevel=4
            )
        return {name: offered[name] for name in names}

    def _check_names(self, data: Data, variable: Variable, transform: Transform) -> None:
        endings = suffixes(transform, self.outliers)
        result_name(variable.data, endings)
        if isinstance(data, xr.Dataset):
            check_names(data, variable.name, endings)

    def _check_covariates(self, given: dict[str, str | None]) -> None:
        """Refuse other covariates than the fitted ones. Both are known by name, with units."""
        if given.keys() != self._covariate_units.keys():
            raise ValueError(
                f"The model was fitted with the covariates {list(self._covariate_units)}, but is "
                f"given {list(given)}. Pass the same ones as covariates=, or fit a new model."
            )
        for name, fitted in self._covariate_units.items():
            if fitted and given[name] and fitted != given[name]:
                raise ValueError(
                    f"The model was fitted with the covariate {name!r} in the units {fitted!r}, "
                    f"but it now has {given[name]!r}. Convert it, or fit a new model."
                )

    def _as_peer(self, fitted: LevelModel, level: Level) -> LevelModel:
        """`fitted` with all the codes of `level`, which the other variables must not read."""
        model = fitted.with_settings(self.outliers, self.device, False)
        if not (self._reusable and (_has_new_dates(model, level) or not level.is_lazy)):
            return model
        look = first_look(level, model.transform, self.seed, self.outliers, model.codes)
        return replace(model, codes=model.codes | look.codes)

    def _fill_variable(
        self, variable: Variable, fitted: Sequence[LevelModel]
    ) -> tuple[xr.Dataset, str]:
        """Its result, and further lines for the report."""
        data, levels, options = variable.data, list(variable.levels), fitted[0].transform
        if not any(model.circle for model in fitted):
            warn_of_line(data.attrs, options.is_identity, variable.name)
        report, models = _note_repeats(levels[0]), []
        for k, level in enumerate(levels):
            model, codes = self._ready(fitted[k], level)
            if codes and codes != fitted[k].codes:
                report += _note_of_data(level, f"gap codes {spell_codes(codes)}")
            levels[k] = level.without(model.codes | codes)
            models.append(model)
        fill = self._fill_in_tiles if levels[0].is_lazy else self._fill_in_memory
        with naming(variable.name):
            arrays, notes = fill(levels, models)
        joined = {
            suffix: join_levels([array.pop(suffix) for array in arrays], levels[0], data)
            for suffix in suffixes(options, self.outliers)
        }
        markers = tuple(dict.fromkeys(marker for level in levels for marker in level.markers))
        return to_dataset(joined, data, options, markers), report + notes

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
        new_dates = _has_new_dates(model, level)
        if new_dates or (self._reusable and not level.is_lazy):
            read = level if new_dates else replace(level, covariates={})
            found = survey(read, model.transform, self.seed, self.outliers, model.codes)
            if self._reusable:  # or the fit has warned of these very data
                found.warn()
            codes = found.codes
            model = replace(
                model, circle=model.circle and model.circle.written_as(found.cube.values)
            )
            model = model.on_dates(found.cube) if new_dates else model
        if not model.models and not (level.labels or level.name):
            raise nothing_observed()
        if not model.models:
            parts = [f"level {spell(level.labels)}"] * bool(level.labels)
            parts += [f"variable {level.name!r}"] * bool(level.name)
            warnings.warn(
                f"The {' of the '.join(parts)} has no observations, or had none in the fit, so "
                "its gaps stay NaN.",
                stacklevel=5,
            )
        return model, codes


def fitted_state(
    variables: dict[str, VariableModel], covariate_units: dict[str, str | None]
) -> dict[str, Any]:
    """The attributes of a fitted model. A lone array is the variable with the empty name."""
    levels = {name: variable.labels for name, variable in variables.items()}
    units = {name: variable.units for name, variable in variables.items()}
    return {
        "_variables": variables,
        "_covariate_units": covariate_units,
        "variables_": None if "" in variables else list(variables),
        "covariates_": list(covariate_units),
        "levels_": levels.get("", levels),
        "units_": units.get("", units),
    }


def _sections(reports: dict[str, str]) -> str:
    return "\n\n".join(f"{name}: " * bool(name) + report for name, report in reports.items())


def _has_new_dates(model: LevelModel, level: Level) -> bool:
    # Two images without a date need not be of one day.
    return bool(model.models) and not (level.dated and model.knows(level.times))


def _warn_of(level: Level, warning: str) -> None:
    if warning:
        warnings.warn(level.about(warning), stacklevel=6)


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
        f"{level.name}{': ' * bool(level.name)}"
        f"{words}, so the readings of each time are averaged to fill its gaps. If they are of "
        f"different times or levels, correct the times along {level.data.dims[0]!r}.",
        stacklevel=4,
    )
    return report_line("averaged", words)
