"""Read NetCDF files, and write results without ever harming an existing file."""

import tempfile
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import xarray as xr

from gpfda_torch.eo.masks import Mask
from gpfda_torch.eo.space import plays


def open_netcdf(path: Path) -> xr.Dataset:
    """Open a file lazily, with its values unpacked."""
    if not path.is_file():
        raise ValueError(f"There is no file {path}. Give the path of a NetCDF file.")
    try:
        # Times stay numbers with units. `fill` reads those in any calendar, even one that xarray
        # cannot decode, and they are written back exactly as they came.
        dataset = xr.open_dataset(
            path, engine="netcdf4", decode_times=False, decode_timedelta=False, decode_coords="all"
        )
    except OSError as error:
        raise ValueError(
            f"{path} cannot be read as NetCDF ({error.strerror}). "
            "Check that it is complete, or convert it to NetCDF."
        ) from error
    # Providers often forget to list the positions in the `coordinates` attribute.
    for name, variable in list(dataset.data_vars.items()):
        if plays(variable, "lon") or plays(variable, "lat"):
            dataset.coords[name] = variable.variable
    return dataset


def read_variable(dataset: xr.Dataset, name: str | None, mask: str | None = None) -> xr.DataArray:
    """The variable `name`; by default the one, other than `mask`, with the most dimensions."""
    ndims = {str(key): variable.ndim for key, variable in dataset.data_vars.items() if key != mask}
    if not ndims:
        raise ValueError("The file has no data variable. Give a file with values to fill.")
    if name is None:
        name, *rivals = (key for key, ndim in ndims.items() if ndim == max(ndims.values()))
        if rivals:
            names = ", ".join([name, *rivals])
            raise ValueError(f"The file has several variables: {names}. Choose one with --var.")
    if name not in ndims:
        names = ", ".join(ndims)
        raise ValueError(f"The file has no variable {name!r}. Give --var one of: {names}.")
    return _within_valid_range(dataset[name].load())


def _within_valid_range(data: xr.DataArray) -> xr.DataArray:
    """`data` with gaps where it is outside its valid range, which CF defines as missing."""
    packing = {"scale_factor": 1, "add_offset": 0, **data.encoding}
    scale, offset = packing["scale_factor"], packing["add_offset"]
    limits = {"valid_min": data.attrs.get("valid_min"), "valid_max": data.attrs.get("valid_max")}
    if np.size(data.attrs.get("valid_range", ())) == 2:
        limits = dict(zip(limits, data.attrs["valid_range"], strict=True))

    invalid = np.zeros(data.shape, dtype=bool)
    for key, limit in limits.items():
        limit, values = np.asarray(limit), data.values
        if limit.size != 1 or limit.dtype.kind not in "iuf" or values.dtype.kind not in "iuf":
            continue  # absent, or free text
        if limit.dtype.kind != "f" and (scale, offset) != (1, 0):  # integer limits are packed too
            values = np.round((values - offset) / scale)
        if limit.dtype.kind == "i" and packing.get("_Unsigned") == "true":
            limit = limit.astype(f"u{limit.dtype.itemsize}")
        if limit.dtype.kind == values.dtype.kind == "f":
            limit = limit.astype(values.dtype)  # or a value at the limit could round to beyond it
        invalid |= values < limit if key == "valid_min" else values > limit
    if not invalid.any():
        return data
    valid = data.where(~invalid)
    valid.attrs, valid.encoding = data.attrs, data.encoding
    return valid


def read_mask(dataset: xr.Dataset, source: str | None) -> Mask:
    """The mask that `source` names: "all", a variable of `dataset`, or a NetCDF file."""
    if source is None:
        return None
    if source == "all":
        return "all"
    if source in dataset.variables:
        mask = dataset[source]
    elif Path(source).is_file():
        mask = _read_mask_file(Path(source))
    else:
        raise ValueError(
            f"The mask {source!r} is neither a variable of the input nor a file. "
            "Give --mask one of those, or 'all'."
        )
    # NetCDF has no boolean type.
    if not (mask.isin([0, 1]) | mask.isnull()).all():
        raise ValueError(
            f"The mask {source!r} has values other than 0 and 1. "
            "Make it 1 where values are wanted, and 0 or missing elsewhere."
        )
    return mask == 1


def _read_mask_file(path: Path) -> xr.DataArray:
    with open_netcdf(path) as dataset:
        names = ["mask"] if "mask" in dataset else list(dataset.data_vars)
        if len(names) != 1:
            raise ValueError(
                f"The mask file {path} has {len(names)} variables. Name the right one 'mask'."
            )
        return dataset[names[0]].load()


def with_context(result: xr.Dataset, source: xr.Dataset) -> xr.Dataset:
    """`result` with what a lone variable leaves in its file: cell bounds and global attributes."""
    named = [coordinate.encoding.get("bounds") for coordinate in result.coords.values()]
    bounds = {name: source.variables[name].load() for name in named if name in source.variables}
    return result.assign_coords(bounds).assign_attrs({**source.attrs, **result.attrs})


def write_netcdf(dataset: xr.Dataset, path: Path) -> None:
    """Write `dataset` to `path`, whole or not at all."""
    dataset = dataset.copy()
    for coordinate in dataset.coords.values():
        coordinate.encoding.setdefault("_FillValue", None)  # CF allows no gaps in coordinates
    with replacing(path) as temporary:
        dataset.to_netcdf(temporary, engine="netcdf4")


def check_destination(path: Path, overwrite: bool, inputs: Iterable[Path] = ()) -> None:
    """Refuse now what would fail, or destroy something, after a long fit."""
    if path.exists():
        if any(source.exists() and path.samefile(source) for source in inputs):
            raise ValueError(f"The output {path} is also an input. Choose another name for it.")
        if not path.is_file():
            raise ValueError(f"The output {path} is a directory or a device. Give a file name.")
        if not overwrite:
            raise ValueError(f"{path} already exists. Pass --overwrite, or choose another name.")
    try:
        tempfile.TemporaryFile(dir=path.resolve().parent).close()
    except OSError as error:
        raise ValueError(
            f"{path} cannot be written ({error.strerror}). "
            "Choose a directory that exists and that you may write to."
        ) from error


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary name beside `path`, and rename it to `path` if the block succeeds."""
    target = path.resolve()
    temporary = target.with_name(f".gpfda-{uuid.uuid4().hex}{path.suffix}")
    try:
        yield temporary
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)
