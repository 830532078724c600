"""Which variables of a dataset are filled, and which are passed through."""

from collections.abc import Hashable, Iterable, Iterator
from contextlib import contextmanager

import numpy as np
import xarray as xr

from gpfda_torch.eo.arrays.dates import find_time
from gpfda_torch.eo.arrays.kinds import has_flags, is_class_layer
from gpfda_torch.eo.arrays.markers import blanked, declared_markers
from gpfda_torch.eo.arrays.space import find_space, plays


def filled_names(dataset: xr.Dataset, layers: Iterable[object] = ()) -> list[Hashable]:
    """The quantities over space and time, or failing those the images and series.

    Those among the `layers`, which are the quality and the errors, are not filled.
    """
    skipped, layers = structural_names(dataset), list(layers)
    is_cube, faults = {}, {}
    for name, array in dataset.data_vars.items():
        if name in skipped or not array.ndim or array.dtype.kind not in "iuf":
            continue
        if plays(array, "lon") or plays(array, "lat") or is_among(array, layers):
            continue
        try:
            space = find_space(array.squeeze()).dims
            is_cube[name] = bool(space) and find_time(array, space) is not None
        except ValueError as fault:
            faults[name] = fault
    names = [name for name in is_cube if is_cube[name]] or list(is_cube)
    # A profile or a zonal mean has no place on the grid, but the largest variable must have one.
    most = max((dataset[name].squeeze().ndim for name in names), default=-1)
    for name, error in faults.items():
        if dataset[name].squeeze().ndim > most:
            with naming(str(name)):
                raise error
    if not names:
        raise ValueError(
            f"The dataset has no numbers over space or time to fill, among {list(dataset)}. "
            "Convert a variable with astype(float), or choose another dataset."
        )
    return [name for name in names if not _holds_classes(dataset[name])] or names


def structural_names(dataset: xr.Dataset) -> set[str]:
    """The grid mappings and cell bounds that the variables refer to."""
    return {
        word.rstrip(":")
        for variable in dataset.variables.values()
        for key in ("grid_mapping", "bounds", "climatology")
        for word in str({**variable.encoding, **variable.attrs}.get(key, "")).split()
    }


def is_among(array: xr.DataArray, others: Iterable[object]) -> bool:
    """Whether one of the `others` has the name and the values of `array`."""
    return any(
        isinstance(other, xr.DataArray)
        and other.name == array.name
        and dict(other.sizes) == dict(array.sizes)
        and other.variable.transpose(*array.dims).equals(array.variable)
        for other in others
    )


@contextmanager
def naming(name: str) -> Iterator[None]:
    """Put the name of a dataset's variable, if there is one, before any complaint about it."""
    try:
        yield
    except ValueError as error:
        if not name:
            raise
        raise ValueError(f"{name}: {error}") from error


def _holds_classes(array: xr.DataArray) -> bool:
    if not has_flags(array.attrs):
        return False
    if array.chunks is not None:  # the middle chunk stands for all
        values = array.data.blocks[tuple(n // 2 for n in array.data.numblocks)]
    else:
        values = array.values
    return bool(is_class_layer(array.attrs, blanked(np.asarray(values), declared_markers(array))))
