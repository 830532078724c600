"""Flags and errors of a grid: variables of the input, or of files beside it."""

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from gpfda_torch.eo.arrays.dates import date_label, find_time, read_times
from gpfda_torch.eo.arrays.kinds import has_flags
from gpfda_torch.eo.arrays.packing import MARKERS, SCALING, is_scaled, unpack
from gpfda_torch.eo.arrays.space import Space, find_space
from gpfda_torch.eo.files.flags.recognition import (
    is_flag,
    note_unused_errors,
    note_unused_flags,
)
from gpfda_torch.eo.files.flags.request import Request
from gpfda_torch.eo.files.formats.variables import is_added, named_by

_ERROR = re.compile(r"error|uncert|standard_deviation|std|sigma", re.IGNORECASE)


def as_flags(stored: xr.Variable) -> xr.Variable:
    """Integers as they are stored, whatever range is declared, and other numbers unpacked."""
    attrs = stored.attrs
    if stored.dtype.kind == "b":
        return stored.astype("uint8")
    if stored.dtype.kind == "f" or (is_scaled(attrs) and not has_flags(attrs)):
        return unpack(stored)
    unsigned = str(attrs.get("_Unsigned")).lower() == "true"
    flags = stored.astype(f"u{stored.dtype.itemsize}" if unsigned else stored.dtype)
    flags.attrs = {key: value for key, value in attrs.items() if key not in MARKERS + SCALING}
    markers = [np.ravel(attrs[key])[0] for key in MARKERS if key in attrs]
    # Products whose best class is 0 often declare that as their fill value too.
    if markers and isinstance(markers[0], np.number) and abs(markers[0].item()) > 0:
        flags.attrs["_FillValue"] = markers[0].astype(np.int64).astype(flags.dtype)
    return flags


def as_quality(stored: xr.Variable) -> xr.Variable:
    """Flags in the type that tells the fill whether they are classes or a score."""
    flags = as_flags(stored)
    if flags.attrs.get("units") in ("%", "percent") and not has_flags(flags.attrs):
        return unpack(stored).astype(np.float32)
    return flags


def check_dimensions(
    layer: xr.DataArray, data: xr.DataArray, name: str, text: bool = False
) -> xr.Variable:
    """`layer`, which must be numbers, or `text`, on some or all of the dimensions of `data`."""
    layer = layer.squeeze([dim for dim, size in layer.sizes.items() if size == 1])
    if layer.dtype.kind not in "biuf" + "OSU" * text:
        raise ValueError(f"{name} does not hold numbers. Name a variable that does.")
    if any(data.sizes.get(dim) != size for dim, size in layer.sizes.items()):
        raise ValueError(
            f"{name} has the dimensions {dict(layer.sizes)}, but {data.name} has "
            f"{dict(data.sizes)}. Name a variable or files on the same grid and dates."
        )
    return layer.variable


def on_grid_of(data: xr.DataArray, layer: xr.DataArray, name: str) -> xr.DataArray:
    """The `layer` of another file at the pixels and dates of `data`, all of which it must hold."""
    ours, theirs = find_space(data), find_space(layer)
    elsewhere = ValueError(
        f"{name} is not on the grid of {data.name}: it has {_extent(theirs)}, where {data.name} "
        f"has {_extent(ours)}. Resample it to that grid, by nearest neighbour for flags and "
        "classes, as with gdalwarp or xarray's reindex_like(data, method='nearest')."
    )
    picks: dict[Hashable, tuple[Hashable, NDArray[np.intp]]] = {}
    if ours.rectilinear and theirs.rectilinear:
        for needed, offered in ((ours.x, theirs.x), (ours.y, theirs.y)):
            steps = [np.abs(np.diff(axis.values.astype(float))) for axis in (needed, offered)]
            step, other = (float(np.median(each)) if each.size else 0 for each in steps)
            index = _find(needed.values, offered.values, max(step / 20, 1e-5))
            if (index < 0).any() or (step and abs(other - step) > step / 20):
                raise elsewhere
            picks[offered.dims[0]] = needed.dims[0], index
    elif (theirs.dims or layer.size == 1) and (  # a series in time alone serves every pixel
        ours.dims != theirs.dims
        or ours.sites().shape != theirs.sites().shape
        or not np.allclose(ours.sites(), theirs.sites(), rtol=1e-6)
    ):
        raise elsewhere

    time, dates = find_time(data, ours.dims), find_time(layer, theirs.dims)
    if time is not None and dates is not None:
        (days, cycles), (offered_days, offered_cycles) = read_times(time), read_times(dates)
        if cycles != offered_cycles:
            raise ValueError(
                f"{name} and {data.name} have different kinds of time. Date both alike, in the "
                "bands' descriptions or the files' names."
            )
        index = _find(days, offered_days, 1e-5)
        if (index < 0).any():
            raise ValueError(
                f"{name} lacks the date {date_label(time[index.argmin()])}. Give it every date "
                "of the input, as with xarray's reindex(time=data.time), or no date if it is a "
                "static map. Put a pattern for several files in quotes, as in 'qa_*.tif'."
            )
        picks[dates.dims[0]] = time.dims[0], index
    for dim in (layer.indexes.keys() & data.indexes.keys()) - picks.keys():
        if layer.sizes[dim] > 1 and not layer.indexes[dim].equals(data.indexes[dim]):
            raise ValueError(f"{name} and {data.name} differ along {dim!r}. Give both the same.")

    variable = layer.variable if layer.chunks else layer.variable.compute()
    for dim, (_, index) in picks.items():
        if not np.array_equal(index, np.arange(variable.sizes[dim])):
            variable = variable.isel({dim: index})
    dims = [picks[dim][0] if dim in picks else dim for dim in variable.dims]
    return xr.DataArray(variable.data, dims=dims, attrs=variable.attrs)


def note_unused(dataset: xr.Dataset, name: str, request: Request, mask: str | None) -> None:
    """Warn of the flags and errors of `name`'s readings, unless some are used."""
    own = named_by(dataset.variables[name], ["ancillary_variables"])
    claimed = {k for v in dataset.variables.values() for k in named_by(v, ["ancillary_variables"])}
    dims = set(dataset[name].squeeze().dims)
    layers = {
        str(key): layer
        for key, layer in dataset.data_vars.items()
        if key not in (name, mask, *request.inputs)
        and (key in own or key not in claimed)
        and not ("gpfda_model" in dataset.attrs and is_added(dataset, str(key)))
        and layer.dtype.kind in "biuf"
        and {dim for dim, size in layer.sizes.items() if size > 1} == dims
    }
    errors = [
        key
        for key, layer in layers.items()
        if key in own
        and not is_flag(layer)
        and _ERROR.search(f"{key} {layer.attrs.get('standard_name')}")
    ]
    if not request.flags:
        note_unused_flags(
            {
                key: layer.attrs
                for key, layer in layers.items()
                if is_flag(layer) or (key in own and key not in errors)
            }
        )
    if request.error is None:
        note_unused_errors(errors)


def _extent(space: Space) -> str:
    return " and ".join(
        f"{axis.size:,} of {axis.name} from {float(axis.min()):.7g} to {float(axis.max()):.7g}"
        for axis in (space.x, space.y)
    )


def _find(needed: NDArray, offered: NDArray, slack: float) -> NDArray[np.intp]:
    """The index in `offered` of each of the `needed` numbers, or -1."""
    if needed.shape == offered.shape and np.allclose(needed, offered, rtol=0, atol=slack):
        return np.arange(len(needed))
    distinct, first = np.unique(offered.astype(float), return_index=True)
    index = pd.Index(distinct).get_indexer(needed.astype(float), "nearest", tolerance=slack)
    return np.where(index < 0, -1, first[index])
