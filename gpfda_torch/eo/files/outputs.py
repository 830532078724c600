"""Write a result in the format that the output's name asks for."""

import math
import re
import shutil
import warnings
from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path

import xarray as xr

from gpfda_torch.eo.arrays.outputs import Outputs
from gpfda_torch.eo.files.formats.kinds import format_module, kind_of_name
from gpfda_torch.eo.files.source import Source

_MOST_BANDS = 65_535


def output_paths(path: Path, endings: Mapping[str, Sequence[str]]) -> dict[str, Path]:
    """The files of an output, from the suffixes of each filled variable.

    A GeoTIFF holds only one variable, whose name is its key. Any other format has the key "".
    """
    if kind_of_name(path) != "GeoTIFF":
        return {"": path}
    paths: dict[str, Path] = {}
    for name, suffixes in endings.items():
        stem = path.stem + ("_" + re.sub(r"[^\w.-]+", "_", name)) * (len(endings) > 1)
        paths |= {name + suffix: path.with_stem(stem + suffix) for suffix in suffixes}
    return paths


def check_format(source: Source, path: Path, outputs: Outputs) -> None:
    """Refuse, before the fit, a format that cannot hold the result."""
    if kind_of_name(path) == "GeoTIFF":
        if source.data.chunks is not None:
            raise ValueError(
                "The input is filled in tiles, which cannot be written to a GeoTIFF. "
                "Give OUTPUT the suffix .zarr or .nc."
            )
        grid = format_module("GeoTIFF").georeference(source.stored, source.data.name)[0]
        sizes = _sizes(source, outputs)
        bands = math.prod(sizes[dim] for dim in sizes if dim not in grid) * max(outputs.draws, 1)
        if bands > _MOST_BANDS:
            raise ValueError(
                f"The result needs {bands:,} bands, and a GeoTIFF holds at most {_MOST_BANDS:,}. "
                "Ask for fewer dates or draws, or give OUTPUT the suffix .nc or .zarr."
            )


def note_full_disk(sources: Sequence[Source], path: Path, outputs: Outputs) -> None:
    """Warn if the disk is unlikely to hold the result. Compression may yet make it fit."""
    layers = 2 + 2 * outputs.smooth + outputs.draws
    size = 4 * layers * sum(math.prod(_sizes(source, outputs).values()) for source in sources)
    size *= 1 + (sources[0].data.chunks is not None)  # tiles are kept until all is written
    if size > (free := shutil.disk_usage(path.resolve().parent).free):
        warnings.warn(
            f"The result needs at least {size / 1e9:,.1f} GB before any compression, and the disk "
            f"of {path} has {free / 1e9:,.1f} GB free.",
            stacklevel=2,
        )


def _sizes(source: Source, outputs: Outputs) -> dict[Hashable, int]:
    return {**source.data.sizes, **({} if outputs.time is None else outputs.time.sizes)}


def write_output(dataset: xr.Dataset, name: str, paths: dict[str, Path]) -> None:
    """Write a stored dataset to the files that `output_paths` gave, whole or not at all."""
    if "" in paths:
        format_module(kind_of_name(paths[""])).write(dataset, paths[""])
    else:
        format_module("GeoTIFF").write(dataset, name, paths)
