"""Read a variable from one file or a series, in memory or in chunks."""

import glob
import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

import xarray as xr

from gpfda_torch.eo.arrays.dates import find_time
from gpfda_torch.eo.arrays.masks import Mask
from gpfda_torch.eo.arrays.packing import unpack
from gpfda_torch.eo.arrays.space import find_space
from gpfda_torch.eo.files.flags import layers
from gpfda_torch.eo.files.flags.codes import unpacked_codes
from gpfda_torch.eo.files.flags.request import NOTHING, Request
from gpfda_torch.eo.files.formats import series
from gpfda_torch.eo.files.formats.kinds import format_module, kind_of_input
from gpfda_torch.eo.files.formats.labels import date_in
from gpfda_torch.eo.files.formats.variables import choose_variable, read_coordinates, read_variable
from gpfda_torch.eo.files.source import Source, check_some_pass
from gpfda_torch.eo.memory import needs_chunks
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


@contextmanager
def open_source(
    paths: Sequence[Path],
    name: str | None = None,
    mask: str | None = None,
    chunked: bool = False,
    request: Request = NOTHING,
) -> Iterator[Source]:
    """Read the variable `name`, in Dask chunks if that is asked for or memory is short.

    `mask` is "all", a variable of the input, or a file.
    """
    if request.words:
        raise ValueError(
            f"--missing {request.words[0]} is text, which only a table holds. Give a number."
        )
    if len({path.resolve() for path in paths}) < len(paths):
        twice = next(p for i, p in enumerate(paths) if p.resolve() in map(Path.resolve, paths[:i]))
        raise ValueError(f"{twice} is given twice. Name each input once.")
    with ExitStack() as stack:
        datasets = {
            path: stack.enter_context(open_stored(path, name, alone=len(paths) == 1))
            for path in paths
        }
        name = choose_variable(datasets[paths[0]], name, [mask, *request.names])
        if chunked or needs_chunks(list(datasets.values()), name):
            datasets = {path: _in_chunks(dataset) for path, dataset in datasets.items()}
        stored = series.join(datasets, name) if len(paths) > 1 else datasets[paths[0]]
        data = read_variable(stored, name)
        _note_missing_time(data.squeeze())
        codes = unpacked_codes(request.codes, data, (d.variables[name] for d in datasets.values()))
        codes += request.saved_codes
        source = Source(stored, data, _named_mask(stored, mask), codes=codes)
        named = {
            key: _named_layer(source, key, len(paths) > 1, stack)
            for key in dict.fromkeys(request.names)
        }
        layers.note_unused(stored, name, request, mask)
        yield _with_flags(source, request, named)


def _named_layer(source: Source, name: str, of_series: bool, stack: ExitStack) -> xr.Variable:
    """The stored variable that `name` names: one of the input, or that of some other files."""
    data = source.data
    if name in source.stored.variables:
        return layers.check_dimensions(source.stored[name], data, name)
    paths = expand([Path(name)])
    if not paths[0].exists():
        others = ", ".join(str(key) for key in source.stored.data_vars if key != data.name)
        raise ValueError(
            f"{name!r} is neither a variable of the input nor a file. Name a file, a pattern in "
            f"quotes such as 'qa_*.tif', or a variable that every input holds: {others}."
        )
    # One file beside a series is a static map, unless its name has a date.
    alone = len(paths) == 1 and not (of_series and date_in(paths[0].name))
    datasets = {path: stack.enter_context(open_stored(path, "flag", alone, True)) for path in paths}
    try:
        key = choose_variable(datasets[paths[0]], None)
    except ValueError:
        raise ValueError(
            f"{paths[0]} does not hold exactly one variable. Give a file with only the one to use."
        ) from None
    if data.chunks is not None:
        datasets = {path: _in_chunks(dataset) for path, dataset in datasets.items()}
    stored = datasets[paths[0]] if alone else series.join(datasets, key)
    layer = layers.on_grid_of(data, read_coordinates(stored, key), name)
    return layers.check_dimensions(layer, data, name)


def _with_flags(source: Source, request: Request, named: dict[str, xr.Variable]) -> Source:
    """`source` with its quality and error, and without the readings that fail a test."""
    data = source.data

    def beside(layer: xr.Variable, name: str) -> xr.DataArray:
        coords = {key: c for key, c in data.coords.items() if set(c.dims) <= set(layer.dims)}
        return xr.DataArray(layer, coords, name=name)

    if request.quality:
        quality = layers.as_quality(named[request.quality])
        source = replace(source, quality=beside(quality, request.quality))
    if isinstance(request.error, str):
        source = replace(source, error=beside(unpack(named[request.error]), request.error))
    else:
        source = replace(source, error=request.error)
    if not request.keep:
        return source

    kept = readings = (data.notnull() & ~data.isin(source.codes)).variable
    for test in request.keep:
        kept = kept & test.passes(layers.as_flags(named[test.name]))
    rejected = readings & ~kept
    time = find_time(data.squeeze(), find_space(data.squeeze()).dims)
    dates = () if time is None else time.dims
    facts = {"rejected": rejected.sum(), "readings": readings.sum()}
    if dates:  # all of a single image is wanted anyway
        facts |= {"seen": readings.any(dates), "left": kept.any(dates)}
    found = xr.Dataset(facts).compute()
    counts = check_some_pass(int(found["rejected"]), int(found["readings"]))
    if dates and (found["seen"] != found["left"]).any():
        source = replace(source, seen=beside(found["seen"].variable, "seen"))
    if counts[0]:
        data = data.copy(deep=False, data=data.variable.where(~rejected).data)
    return replace(source, data=data, rejected=counts)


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
