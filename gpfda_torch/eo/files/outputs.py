"""Write a result in the format that the output's name asks for."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import xarray as xr

from gpfda_torch.eo.files.formats.kinds import format_module, kind_of_name
from gpfda_torch.eo.files.source import Source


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


def check_format(source: Source, path: Path) -> None:
    """Refuse, before the fit, a format that cannot hold the result."""
    if kind_of_name(path) == "GeoTIFF":
        if source.data.chunks is not None:
            raise ValueError(
                "The input is filled in tiles, which cannot be written to a GeoTIFF. "
                "Give OUTPUT the suffix .zarr or .nc."
            )
        format_module("GeoTIFF").georeference(source.stored, source.data.name)


def write_output(dataset: xr.Dataset, name: str, paths: dict[str, Path]) -> None:
    """Write a stored dataset to the files that `output_paths` gave, whole or not at all."""
    if "" in paths:
        format_module(kind_of_name(paths[""])).write(dataset, paths[""])
    else:
        format_module("GeoTIFF").write(dataset, name, paths)
