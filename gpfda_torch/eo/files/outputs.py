"""Write a result in the format that the output's name asks for."""

from collections.abc import Sequence
from pathlib import Path

import xarray as xr

from gpfda_torch.eo.files.formats.kinds import format_module, kind_of_name
from gpfda_torch.eo.files.source import Source


def output_paths(path: Path, suffixes: Sequence[str]) -> dict[str, Path]:
    """The files of an output, by the suffix of their variable: a GeoTIFF holds only one."""
    if kind_of_name(path) != "GeoTIFF":
        return {"": path}
    return {suffix: path.with_stem(path.stem + suffix) for suffix in suffixes}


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
    kind = kind_of_name(paths[""])
    if kind == "GeoTIFF":
        format_module(kind).write(dataset, name, {name + end: path for end, path in paths.items()})
    else:
        format_module(kind).write(dataset, paths[""])
