"""The file: a zip of one JSON manifest and NumPy arrays, each guarded by a checksum."""

import io
import json
import math
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from gpfda_torch import __version__
from gpfda_torch.storage.contents import Contents
from gpfda_torch.storage.migrations import current_version, migrate
from gpfda_torch.support.atomic import replacing

_MANIFEST = "gpfda_torch.json"
_ZIP = b"PK\x03\x04"
_NAME_OFFSET = 30  # of the first member's name in a zip
_OTHER_FORMATS = {
    b"\x80": "a pickle",
    b"CDF": "a NetCDF file",
    b"\x89HDF": "a NetCDF or HDF5 file",
    b"\x93NUMPY": "a NumPy array",
    b"PK": "another kind of zip file, such as torch.save and numpy.savez write",
}
# What zipfile raises depends on which byte is wrong.
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, OSError, RuntimeError, ValueError)
# What wrong records raise. A RecursionError is a RuntimeError.
_INVALID = (ArithmeticError, AttributeError, LookupError, RuntimeError, TypeError, ValueError)


def write(path: Path, contents: Contents) -> None:
    """Write `contents` to `path`, whole or not at all."""
    if path.exists() and not path.is_file():
        raise ValueError(f"{path} is a directory or a device. Give a file name.")
    manifest = {
        "version": current_version(),
        "release": __version__,
        "custom": contents.custom,
        "arrays": len(contents.arrays),
        "root": contents.root,
        "records": contents.records,
    }
    try:
        with replacing(path) as temporary, zipfile.ZipFile(temporary, "w") as file:
            file.writestr(_member(_MANIFEST), json.dumps(manifest, allow_nan=False))
            for index, array in enumerate(contents.arrays):
                with file.open(_member(f"{index}.npy", array.nbytes), "w") as member:
                    np.lib.format.write_array(member, array, allow_pickle=False)
    except OSError as error:  # which names the temporary file
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error


def read(path: Path) -> Contents:
    """The contents of `path`, in the current version of the format."""
    with path.open("rb") as stream:
        start = stream.read(_NAME_OFFSET + len(_MANIFEST))
        try:
            manifest, arrays = _unpack(stream)
        except (*_DAMAGE, OverflowError) as error:
            raise ValueError(_diagnosis(path, start)) from error
    if (version := manifest["version"]) > current_version():
        raise ValueError(
            f"{path} has format version {version}, from the newer gpfda_torch "
            f"{manifest.get('release')}. This is {__version__}, which reads up to version "
            f"{current_version()}. Upgrade gpfda_torch."
        )
    contents = Contents(manifest["root"], manifest["records"], arrays, manifest["custom"])
    with refusing_invalid(path):
        migrate(contents, version)
    return contents


@contextmanager
def refusing_invalid(path: str | PathLike[str]) -> Iterator[None]:
    """Turn whatever the records of `path` cause into a `ValueError` that names the file."""
    try:
        yield
    except MemoryError as error:
        raise ValueError(f"{path} is damaged, or needs more memory than is free.") from error
    except _INVALID as error:
        cause = error if isinstance(error, ValueError) else f"{type(error).__name__}: {error}"
        raise ValueError(f"{path} does not hold a valid model ({cause}).") from error


def _member(name: str, size: int = 0) -> zipfile.ZipInfo:
    # It has no date and no system, so the same model always gives the same bytes.
    member = zipfile.ZipInfo(name)
    member.compress_type, member.create_system = zipfile.ZIP_DEFLATED, 0
    member.file_size = size  # from which zipfile knows whether it needs 64-bit offsets
    return member


def _unpack(stream: IO[bytes]) -> tuple[dict[str, Any], list[Any]]:
    with zipfile.ZipFile(stream) as file:
        manifest = json.loads(file.read(_MANIFEST))
        _require(manifest, version=int)
        if manifest["version"] < 1:
            raise ValueError("Versions start at 1.")
        if manifest["version"] > current_version():
            return manifest, []  # of which nothing else is known
        _require(manifest, custom=list, arrays=int, root=object, records=list)
        for record in manifest["records"]:
            _require(record, kind=str, state=dict)
        if not all(isinstance(name, str) for name in manifest["custom"]):
            raise ValueError("The manifest has no valid 'custom'.")
        # Each member is read whole, so that its checksum is tested before its header is believed.
        return manifest, [_array(file.read(f"{index}.npy")) for index in range(manifest["arrays"])]


def _array(member: bytes) -> NDArray:
    stream, npy = io.BytesIO(member), np.lib.format
    is_first_version = npy.read_magic(stream) == (1, 0)
    read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    # NumPy allocates what the header declares before it reads.
    if math.prod(shape) * dtype.itemsize != len(member) - stream.tell():
        raise ValueError("An array is not of the size that it declares.")
    stream.seek(0)
    return npy.read_array(stream, allow_pickle=False)


def _require(manifest: Any, **types: type) -> None:
    for key, kind in types.items():
        if not (isinstance(manifest, dict) and isinstance(manifest[key], kind)):
            raise ValueError(f"The manifest has no valid {key!r}.")


def _diagnosis(path: Path, start: bytes) -> str:
    """What is wrong with a file that begins with `start` and could not be read."""
    is_cut_short = len(start) < _NAME_OFFSET + len(_MANIFEST) and _ZIP.startswith(start[:4])
    if is_cut_short or start[_NAME_OFFSET:] == _MANIFEST.encode():
        state = "truncated or damaged" if start else "empty"
        return f"{path} is {state}. Copy it again, or save the model again."
    guesses = [
        f" It looks like {name}." for s, name in _OTHER_FORMATS.items() if start.startswith(s)
    ]
    return f"{path} is not a gpfda_torch model.{''.join(guesses)} Give a file that save wrote."
