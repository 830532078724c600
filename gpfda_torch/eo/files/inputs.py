"""Read a variable from one file or a series, in memory or in chunks."""

import glob
import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

import xarray as xr

from gpfda_torch.eo.arrays.dates import find_time
from gpfda_torch.eo.arrays.masks import Mask
from gpfda_torch.eo.arrays.space import find_space
from gpfda_torch.eo.files.formats import series
from gpfda_torch.eo.files.formats.kinds import format_module, kind_of_input
from gpfda_torch.eo.files.formats.variables import choose_variable, read_variable
from gpfda_torch.eo.memory import needs_chunks
from gpfda_torch.support.extras import require

_CHUNK_SIZE = "16MiB"


@dataclass(frozen=True)
class Source:
    """What was read."""

    stored: xr.Dataset  # everything in the input, as it is stored
    data: xr.DataArray  # the variable to fill, unpacked
    mask: Mask


def expand(patterns: Sequence[Path]) -> list[Path]:
    """The paths, with the wildcards that a shell has left in them expanded."""
    paths = []
    for pattern in patterns:
        # Path.glob takes no absolute pattern.
        matches = [] if os.path.lexists(pattern) else sorted(glob.glob(str(pattern)))  # noqa: PTH207
        paths += [Path(match) for match in matches] or [pattern]
    return paths


def open_stored(path: Path, name: str | None = None, alone: bool = True) -> xr.Dataset:
    """Open a file or a store lazily. `name` is for the variable of a GeoTIFF, which has none."""
    kind = kind_of_input(path)
    if kind == "CSV":
        raise ValueError(f"{path} is a table, which is filled alone. Give it as the only INPUT.")
    if kind == "GeoTIFF":
        return format_module(kind).read(path, name or "value", alone)
    return format_module(kind).read(path)


@contextmanager
def open_source(
    paths: Sequence[Path], name: str | None = None, mask: str | None = None, chunked: bool = False
) -> Iterator[Source]:
    """Read the variable `name`, in Dask chunks if that is asked for or memory is short.

    `mask` is "all", a variable of the input, or a file.
    """
    if len({path.resolve() for path in paths}) < len(paths):
        twice = next(p for i, p in enumerate(paths) if p.resolve() in map(Path.resolve, paths[:i]))
        raise ValueError(f"{twice} is given twice. Name each input once.")
    with ExitStack() as stack:
        datasets = {
            path: stack.enter_context(open_stored(path, name, alone=len(paths) == 1))
            for path in paths
        }
        name = choose_variable(datasets[paths[0]], name, mask)
        if chunked or needs_chunks(list(datasets.values()), name):
            datasets = {path: _in_chunks(dataset) for path, dataset in datasets.items()}
        stored = series.join(datasets, name) if len(paths) > 1 else datasets[paths[0]]
        source = Source(stored, read_variable(stored, name), _named_mask(stored, mask))
        _note_missing_time(source.data.squeeze())
        yield source


def _named_mask(dataset: xr.Dataset, source: str | None) -> Mask:
    """The mask that `source` names: "all", a variable of the stored `dataset`, or a file."""
    if source is None:
        return None
    if source == "all":
        return "all"
    if source in dataset.variables:
        mask = read_variable(dataset, source).compute()
    elif Path(source).exists():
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


def _note_missing_time(data: xr.DataArray) -> None:
    """An axis of dates that nothing marks as such would silently be taken for levels."""
    if data.ndim > 2 and find_time(data, dims := find_space(data).dims) is None:
        levels = ", ".join(str(dim) for dim in data.dims if dim not in dims)
        warnings.warn(
            f"{data.name} has no time axis, so each image along {levels} is filled alone. "
            "If that is time, give it a coordinate with units such as 'days since 2020-01-01'.",
            stacklevel=2,
        )


def _in_chunks(dataset: xr.Dataset) -> xr.Dataset:
    """`dataset` with its numbers in Dask chunks, which hold whole chunks of the file."""
    dask_array = require("dask.array", "dask", "Filling in tiles")
    chunked = dataset.copy()
    for name, variable in dataset.data_vars.items():
        if (
            len(variable.sizes) == variable.ndim > 1
            and variable.size
            and variable.dtype.kind in "biuf"
        ):
            on_disk = variable.encoding.get("preferred_chunks", {})
            # With none on disk, images lie one after another.
            shape = [on_disk.get(dim, size) for dim, size in variable.sizes.items()]
            shape[0] = shape[0] if on_disk else 1
            chunks = dask_array.core.normalize_chunks(
                "auto", variable.shape, _CHUNK_SIZE, variable.dtype, previous_chunks=tuple(shape)
            )
            chunked[name] = variable.chunk(dict(zip(variable.dims, chunks, strict=True))).variable
    return chunked


def _read_mask_file(path: Path) -> xr.DataArray:
    with open_stored(path, "mask") as dataset:
        try:
            name = "mask" if "mask" in dataset else choose_variable(dataset, None)
        except ValueError:
            raise ValueError(
                f"The mask file {path} has {len(dataset.data_vars)} variables. "
                "Name the right one 'mask'."
            ) from None
        return read_variable(dataset, name).compute()
