"""The groups of a NetCDF file or a Zarr store, as one dataset."""

import warnings
from collections.abc import Mapping
from functools import partial
from pathlib import Path

import xarray as xr


def flatten(groups: Mapping[str, xr.Dataset], path: Path) -> xr.Dataset:
    """Merge the groups. A name that is taken, and each attribute, gets its group's as a prefix."""
    flat = groups["/"].copy()
    for location, group in groups.items():
        if location == "/":
            continue
        prefix = location.strip("/").replace("/", "_")
        taken = {name for name in group.variables if name in flat.variables}
        taken |= {dim for dim, size in group.sizes.items() if flat.sizes.get(dim, size) != size}
        names = {str(name): f"{prefix}_{name}" for name in taken}
        renamed = group.rename(names).copy()
        for variable in renamed.variables.values():
            for key in variable.attrs.keys() & {"coordinates", "bounds", "grid_mapping"}:
                words = (word.rpartition("/")[2] for word in variable.attrs[key].split())
                variable.attrs[key] = " ".join(names.get(word, word) for word in words)
        flat = flat.assign(renamed.variables)
        flat.attrs.update({f"{prefix}_{key}": value for key, value in group.attrs.items()})
    if len(flat.variables) > len(groups["/"].variables):
        warnings.warn(f"The groups of {path} are merged into one.", stacklevel=2)
    flat.set_close(partial(_close, list(groups.values())))
    return flat


def _close(groups: list[xr.Dataset]) -> None:
    for group in groups:
        group.close()
