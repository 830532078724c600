"""Which format a path is in, and the optional modules that read it."""

from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Literal

from gpfda_torch.support.extras import require

Kind = Literal["NetCDF", "Zarr", "GeoTIFF", "CSV"]

_SUFFIXES: dict[str, Kind] = {
    **dict.fromkeys([".nc", ".nc4", ".cdf"], "NetCDF"),
    **dict.fromkeys([".tif", ".tiff"], "GeoTIFF"),
    **dict.fromkeys([".csv", ".tsv", ".txt"], "CSV"),
    ".zarr": "Zarr",
}
_SIGNATURES: dict[Kind, tuple[bytes, ...]] = {
    "NetCDF": (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF"),
    "GeoTIFF": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
}
_EXTRAS = {"Zarr": ("zarr", "zarr"), "GeoTIFF": ("rioxarray", "geotiff")}


def kind_of_input(path: Path) -> Kind:
    """The format of an existing path, by its contents or else its suffix."""
    if is_store(path):
        return "Zarr"
    if path.is_dir():
        raise ValueError(
            f"{path} is a directory, but not a Zarr store. Name the files in it, as in "
            f"{path / '*.nc'}."
        )
    if not path.is_file():
        raise ValueError(f"There is no file {path}. Give the path of a local file or Zarr store.")
    with path.open("rb") as file:
        start = file.read(4)
    for kind, signatures in _SIGNATURES.items():
        if start in signatures:
            return kind
    return kind_of_name(path) if path.suffix.lower() != ".zarr" else "NetCDF"


def kind_of_name(path: Path, default: Kind = "NetCDF") -> Kind:
    """The format that the suffix of `path` stands for."""
    return _SUFFIXES.get(path.suffix.lower(), default)


def is_store(path: Path) -> bool:
    """Whether `path` is the directory of a Zarr group or array, of either version."""
    return any((path / name).is_file() for name in ("zarr.json", ".zgroup", ".zarray"))


def format_module(kind: Kind) -> ModuleType:
    """The module with this format's `read` and `write`, or an error that says what to install."""
    if kind in _EXTRAS:
        require(*_EXTRAS[kind], purpose=kind)
    return import_module(f"gpfda_torch.eo.files.formats.{kind.lower()}")
