"""The arguments of `fill`, as the variables of a dataset or as one array."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias, TypeVar

import xarray as xr

from gpfda_torch.eo.arrays.bands import with_band_dates
from gpfda_torch.eo.arrays.covariates import Covariates, named_covariates, read_covariate
from gpfda_torch.eo.arrays.layers import Error, Quality
from gpfda_torch.eo.arrays.levels import Level, note_doubtful_axes, split_levels
from gpfda_torch.eo.arrays.markers import Missing
from gpfda_torch.eo.arrays.masks import Mask
from gpfda_torch.eo.arrays.roles import filled_names, naming

_T = TypeVar("_T")
Data: TypeAlias = xr.DataArray | xr.Dataset
ByName: TypeAlias = _T | Mapping[str, _T]


@dataclass(frozen=True)
class Variable:
    """An array to fill, whose values have not been read yet."""

    name: str  # in its dataset, and empty for a lone array
    data: xr.DataArray
    levels: list[Level]
    quality: Quality
    covariate_units: dict[str, str | None]  # by the name of each covariate


def arrays_to_fill(
    data: Data, quality: ByName[Quality], error: ByName[Error]
) -> dict[str, xr.DataArray]:
    """By their names in the dataset. A lone array has the empty name."""
    if not isinstance(data, xr.Dataset):
        return {"": with_band_dates(data)}
    layers = [
        layer
        for given in (quality, error)
        for layer in (given.values() if isinstance(given, Mapping) else [given])
    ]
    return {str(name): with_band_dates(data[name]) for name in filled_names(data, layers)}


def by_name(what: str, given: Any, arrays: Mapping[str, xr.DataArray]) -> dict[str, Any]:
    """The argument `what` for each of the `arrays`. A mapping gives None to those that it omits."""
    if not isinstance(given, Mapping):
        return dict.fromkeys(arrays, given)
    if "" in arrays:  # any other mapping is refused where the value is checked
        name = getattr(arrays[""], "name", None)
        return {"": given[name] if list(given) == [name] else given}
    given = {str(name): value for name, value in given.items()}
    if unknown := [name for name in given if name not in arrays]:
        raise ValueError(
            f"{what}= names {unknown[0]!r}, which is not among the variables that are filled: "
            f"{list(arrays)}. Correct the name, or leave it out."
        )
    return {name: given.get(name) for name in arrays}


def split_variables(
    arrays: Mapping[str, xr.DataArray],
    mask: Mask,
    missing: ByName[Missing],
    quality: ByName[Quality],
    error: ByName[Error],
    covariates: Covariates,
) -> list[Variable]:
    """Check the arguments of `fill`, and give each level its part of the covariates."""
    arrays = {n: with_band_dates(data) for n, data in arrays.items()}
    codes = by_name("missing", missing, arrays)
    qualities, errors = by_name("quality", quality, arrays), by_name("error", error, arrays)
    levels = {}
    for name, data in arrays.items():
        with naming(name):
            levels[name] = split_levels(data, mask, codes[name], qualities[name], errors[name])
        note_doubtful_axes(data, levels[name][0])
    given = named_covariates(covariates, list(arrays.values()))
    units = {name: units_of(array) for name, array in given.items()}
    read: dict[tuple, Any] = {}  # variables on one grid share one copy of each covariate
    variables = []
    for name, data in arrays.items():
        own, space = [], levels[name][0].space.dims
        for key, array in given.items():
            if _spans(data, array) or not any(_spans(other, array) for other in arrays.values()):
                if (key, data.dims) not in read:
                    read[key, data.dims] = read_covariate(key, array, data, space)
                own.append(read[key, data.dims])
        informed = [
            replace(
                level,
                name=name,
                covariates={p: v.isel(level.index, missing_dims="ignore") for p, v in own},
            )
            for level in levels[name]
        ]
        variables.append(Variable(name, data, informed, qualities[name], units))
    return variables


def all_levels(variables: Iterable[Variable]) -> Sequence[Level]:
    return [level for variable in variables for level in variable.levels]


def units_of(array: xr.DataArray) -> str | None:
    return str(array.attrs.get("units", "")).strip() or None


def _spans(data: xr.DataArray, covariate: xr.DataArray) -> bool:
    return set(covariate.squeeze().dims) <= set(data.dims)
