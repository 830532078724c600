"""Open the files that a name or pattern stands for, lazily or in chunks."""

import glob
import os
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

import xarray as xr

from gpfda_torch.eo.arrays.labels import has_date
from gpfda_torch.eo.files.formats.kinds import format_module, kind_of_input
from gpfda_torch.eo.files.source import Source
from gpfda_torch.support.extras import require

_CHUNK_SIZE = "16MiB"


def expand(patterns: Sequence[Path]) -> list[Path]:
    """The paths, with the wildcards that a shell has left in them expanded."""
    paths = []
    for pattern in patterns:
        # Path.glob takes no absolute pattern.
        matches = [] if os.path.lexists(pattern) else sorted(glob.glob(str(pattern)))  # noqa: PTH207
        paths += [Path(match) for match in matches] or [pattern]
    return paths


def open_stored(
    path: Path, name: str | None = None, alone: bool = True, as_flags: bool = False
) -> xr.Dataset:
    """Open a file or a store lazily. The other arguments are those of a GeoTIFF's `read`."""
    kind = kind_of_input(path)
    if kind == "CSV":
        raise ValueError(f"{path} is a table, which is filled alone. Give it as the only INPUT.")
    if kind == "GeoTIFF":
        return format_module(kind).read(path, name or "value", alone, as_flags)
    return format_module(kind).read(path)


def open_beside(
    source: Source, name: str, label: str, of_series: bool, stack: ExitStack, as_flags: bool
) -> tuple[dict[Path, xr.Dataset], bool]:
    """The files that `name` names, and whether they are one file that is no part of a series.

    The values of a GeoTIFF are called `label`. The files are chunked if `source` is.
    """
    paths = expand([Path(name)])
    if not paths[0].exists():
        others = ", ".join(str(key) for key in source.stored.data_vars if key != source.data.name)
        raise ValueError(
            f"{name!r} is neither a variable of the input nor a file. Name a file, a pattern in "
            f"quotes such as 'qa_*.tif', or a variable that every input holds: {others}."
        )
    if kind_of_input(paths[0]) == "CSV":
        raise ValueError(f"{paths[0]} is a table, but the input is not. Give it as NetCDF.")
    # One file beside a series is a static map, unless its name has a date.
    alone = len(paths) == 1 and not (of_series and has_date(paths[0].name))
    datasets = {p: stack.enter_context(open_stored(p, label, alone, as_flags)) for p in paths}
    if source.data.chunks is not None:
        datasets = {path: in_chunks(dataset) for path, dataset in datasets.items()}
    return datasets, alone


def in_chunks(dataset: xr.Dataset) -> xr.Dataset:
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
