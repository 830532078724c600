"""The fitted models of all the levels of a labelled array."""

import copy
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Self

import numpy as np
import torch
import xarray as xr

from gpfda_torch.eo.arrays.cube import Cube
from gpfda_torch.eo.arrays.level_model import LevelModel
from gpfda_torch.eo.arrays.levels import Level, join_levels, label, spell, split_levels
from gpfda_torch.eo.arrays.masks import Mask
from gpfda_torch.eo.arrays.results import result_name, suffixes, to_dataset
from gpfda_torch.eo.arrays.transforms import Bounds, Transform, TransformName
from gpfda_torch.eo.dask import chunked
from gpfda_torch.eo.dask.sampling import is_sampled, sample
from gpfda_torch.eo.memory import require_room
from gpfda_torch.support.checks import checked_count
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
    ) -> None:
        self.transform, self.bounds = transform, bounds
        self.seed, self.device, self.progress = seed, device, progress

    def fit(self, data: xr.DataArray, mask: Mask = None) -> Self:
        """Fit one model to each level of `data`, or to a sample of it if it is chunked.

        `data` and `mask` are as in `gpfda_torch.fill`.
        """
        options = check_options(self.transform, self.bounds, self.seed, self.device)
        levels = split_levels(data, mask)
        result_name(data, options)
        reusable = self._reusable or levels[0].is_lazy
        self._models = [
            LevelModel.fit(cube, options, int(self.seed), self.device, self.progress, reusable)
            for cube in training_cubes(levels, options, self.seed)
        ]
        first = levels[0]
        self.levels_ = [level.labels for level in levels]
        self.units_ = _units(data)
        self._sampled = is_sampled(first)
        self._space_kind, self._space_units = _kind_of_space(first), _units(first.space.x)
        self._time_kind = _kind_of_time(first)
        return self

    def fill(self, data: xr.DataArray, mask: Mask = None) -> xr.Dataset:
        """The result of `gpfda_torch.fill`, for data that are like the fitted ones."""
        checked_device(self.device or "cpu")
        levels, options = split_levels(data, mask), self._models[0].transform
        result_name(data, options)
        self._check_alike(levels[0])
        models = self._models_for(levels)
        require_room(levels)
        models = [self._ready(model, level) for model, level in zip(models, levels, strict=True)]
        report = self.summary() + _note_repeats(levels[0])
        if levels[0].is_lazy:
            halo = max((fitted.model.halo_ for fitted in models if fitted.model), default=0)
            cuts = chunked.plan_tiles(levels[0], halo)
            report += f"\n  {'tiled':<12} {chunked.describe_tiles(cuts, halo)}"
            arrays = [
                chunked.fill_in_tiles(level, model, cuts)
                for level, model in zip(levels, models, strict=True)
            ]
        else:
            arrays = [
                model.fill(Cube.from_level(level))
                for level, model in zip(levels, models, strict=True)
            ]
        variables = {
            suffix: join_levels([array.pop(suffix) for array in arrays], levels[0], data)
            for suffix in suffixes(options)
        }
        return to_dataset(variables, data, options).assign_attrs(gpfda_model=report)

    def summary(self) -> str:
        """A few lines for each level on what was fitted, and on what is approximate."""
        parts = [
            f"{spell(labels)}: {model.summary()}" if labels else model.summary()
            for labels, model in zip(self.levels_, self._models, strict=True)
        ]
        if self._sampled:
            parts.append(f"  {'sampled':<12} fitted to regions, not to all of the data")
        return "\n".join(parts)

    def _ready(self, fitted: LevelModel, level: Level) -> LevelModel:
        """`fitted` for the dates of `level`, with settings that may have changed since the fit."""
        if (model := copy.copy(fitted.model)) is not None:
            model.device, model.progress = self.device, False if level.is_lazy else self.progress
            fitted = replace(fitted, model=model)
            # Two images without a date need not be of one day.
            if not (level.dated and model.knows(np.unique(level.times))):
                fitted = fitted.on_dates(sample(level, self.seed))
        if fitted.model is None and not level.labels:
            raise _nothing_observed()
        if fitted.model is None:
            warnings.warn(
                f"The level {spell(level.labels)} has no observations, or had none in the fit, so "
                "its gaps stay NaN.",
                stacklevel=4,
            )
        return fitted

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


def check_options(
    transform: TransformName, bounds: Bounds, seed: int, device: str | torch.device | None
) -> Transform:
    """Refuse options that would fail later, and less clearly."""
    checked_count("seed", seed, least=0)
    checked_device(device or "cpu")
    return Transform.from_options(transform, bounds)


def training_cubes(levels: Sequence[Level], transform: Transform, seed: int) -> Iterator[Cube]:
    """What to fit each level to, one at a time."""
    require_room(levels)
    if not levels[0].is_lazy:  # a fault in the last level must not wait for the fits of the others
        for level in levels[1:]:
            transform.check(Cube.from_level(level).values)
    anything = False
    for level in levels:
        cube = sample(level, seed)
        transform.check(cube.values)
        anything |= not cube.is_empty
        yield cube
    if not anything:
        raise _nothing_observed()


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
    return f"\n  {'averaged':<12} {words}"


def _units(array: xr.DataArray) -> str | None:
    return str(array.attrs.get("units", "")).strip() or None


def _kind_of_space(level: Level) -> str:
    return "lon and lat" if level.space.lonlat else "x and y"


def _kind_of_time(level: Level) -> str | None:
    if len(level.times) == 1:
        return None
    return "dates" if level.cycles else "bare numbers"


def _nothing_observed() -> ValueError:
    return ValueError(
        "The data have no finite values: all are NaN, so there is nothing to learn from. "
        "Choose a variable, region or period with some observations."
    )
