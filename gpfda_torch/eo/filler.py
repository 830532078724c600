"""The model behind `fill` as an estimator, to fit once, save and apply later."""

from dataclasses import asdict
from typing import Any

import torch
import xarray as xr
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from gpfda_torch.cube.record import from_record, to_record
from gpfda_torch.eo.array_model import ArrayModel
from gpfda_torch.eo.arrays.directions import Circle
from gpfda_torch.eo.arrays.layers import Error, Quality
from gpfda_torch.eo.arrays.level_model import LevelModel
from gpfda_torch.eo.arrays.masks import Mask
from gpfda_torch.eo.arrays.transforms import Transform
from gpfda_torch.storage import Saveable
from gpfda_torch.storage.record import Record

# What is known of the fitted data: the entry in a saved file, and the attribute.
_DESCRIPTION = {
    "units": "units_",
    "coordinates": "_space_kind",
    "coordinate_units": "_space_units",
    "times": "_time_kind",
}


class Filler(ArrayModel, Saveable, BaseEstimator):
    """The model behind `fill`. Fit it once, then fill the same data, or other dates or places.

    It keeps what it learned of the covariance, and none of the data: gaps are always filled from
    the observations in the array that is passed to `fill`.

    Args:
        transform: `"log"` for a positive, skewed variable. With a lower bound of 0 it takes zeros.
        bounds: `(low, high)`, which the values may reach but not pass. Either may be None.
        seed: The same seed gives the same result.
        device: The torch device to compute on.
        progress: Whether to show progress bars. By default, on a terminal or in a notebook.
        missing: A code, or a list of codes, that means "no reading". Undeclared ones, which are
            repeated and far from all other values, become gaps too, with a warning.
        outliers: What becomes of doubtful readings. `"ignore"` keeps them in the result, but gives
            them little or no weight. `"flag"` also marks them, and `"replace"` also fills them.
            `"trust"` believes every reading.

    Attributes:
        levels_: The labels of each level, such as `[{"depth": "0"}, {"depth": "5"}]`, or `[{}]`.
        units_: The `units` attribute of the fitted data, or None.

    Example:
        >>> import numpy as np
        >>> x = np.linspace(0.0, 1.0, 8)
        >>> ice = xr.DataArray(np.outer(x, x), coords={"y": x, "x": x}, name="ice")
        >>> filler = Filler(bounds=(0, 1)).fit(ice)
        >>> list(filler.fill(ice.where(ice < 0.7)))
        ['ice', 'ice_std', 'ice_filled', 'ice_lower', 'ice_upper']
    """

    _reusable = True

    def fill(
        self, data: xr.DataArray, mask: Mask = None, *, quality: Quality = None, error: Error = None
    ) -> xr.Dataset:
        """Fill the gaps of `data`. The arguments and the result are as in `gpfda_torch.fill`.

        Raises:
            ValueError: If `data` has other units than the fitted data, another kind of
                coordinates, or a level that was not fitted.
        """
        check_is_fitted(self)
        return super().fill(data, mask, quality=quality, error=error)

    def summary(self) -> str:
        """A few lines for each level on what was fitted, and on what is approximate."""
        check_is_fitted(self)
        return super().summary()

    @staticmethod
    def _to_stored(state: dict[str, Any]) -> dict[str, Any]:
        """The attributes, with one plain record in place of the fitted ones."""
        if "_models" not in state:
            return state
        fitted = {key: state.pop(name) for key, name in _DESCRIPTION.items()}
        fitted["sampled"] = state.pop("_sampled")
        fitted["levels"] = [
            {
                "labels": labels,
                "transform": asdict(level.transform),
                "model": to_record(level.models[0]) if level.models else None,
                "direction": level.circle
                and asdict(level.circle) | {"model": to_record(level.models[1])},
                "codes": [{"value": code, "count": n} for code, n in level.codes.items()],
                "advice": level.advice,
            }
            for labels, level in zip(state.pop("levels_"), state.pop("_models"), strict=True)
        ]
        return state | {"fitted": fitted}

    @staticmethod
    def _from_stored(state: dict[str, Any]) -> dict[str, Any]:
        """The inverse of `_to_stored`."""
        stored = Record(state, "Filler")
        for name in Filler._get_param_names():
            stored.value(name, object)
        if "fitted" not in state:
            return state
        fitted = stored.part("fitted")
        levels = fitted.parts("levels")
        if not levels:
            raise ValueError("Filler.fitted has no levels")
        return {
            **{name: value for name, value in state.items() if name != "fitted"},
            **{name: fitted.value(key, str, None) for key, name in _DESCRIPTION.items()},
            "_sampled": fitted.value("sampled", bool),
            "levels_": [level.value("labels", dict) for level in levels],
            "_models": [_level_model(level, state["device"]) for level in levels],
        }


def _level_model(record: Record, device: str | torch.device | None) -> LevelModel:
    part = record.part("transform")
    limits = (part.value(key, float) for key in ("low", "high", "offset"))
    transform = Transform(part.value("log", bool), *limits)
    if record.value("model", dict, None) is None:
        return LevelModel((), transform)
    parts, circle = [record], None
    if record.value("direction", dict, None) is not None:
        parts.append(record.part("direction"))
        circle = Circle(*(parts[1].value(key, float) for key in ("period", "low", "origin")))
    models = tuple(from_record(part.part("model"), device) for part in parts)
    codes = {code.value("value", float): code.value("count", int) for code in record.parts("codes")}
    return LevelModel(
        models, transform, circle=circle, codes=codes, advice=record.value("advice", str)
    )
