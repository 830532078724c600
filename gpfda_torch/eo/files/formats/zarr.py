"""Zarr stores. Importing this module needs the `zarr` extra."""

import asyncio
import shutil
import uuid
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import xarray as xr
import zarr
from zarr.abc.buffer import Buffer
from zarr.abc.store import Store
from zarr.storage import LocalStore

from gpfda_torch.eo.arrays.packing import FILL_VALUE, MARKERS
from gpfda_torch.eo.files.formats import AS_STORED
from gpfda_torch.eo.files.formats.groups import flatten
from gpfda_torch.support.atomic import is_lack_of_room, lack_of_room, replacing


def read(path: Path) -> xr.Dataset:
    """Open a store lazily, as it is stored."""
    try:
        groups = xr.open_groups(
            path.resolve(), engine="zarr", consolidated=False, cache=False, **AS_STORED
        )
    except (OSError, KeyError, ValueError) as error:
        raise ValueError(
            f"{path} cannot be read as Zarr ({error}). Give the root of a complete store whose "
            "arrays have named dimensions, as xarray writes them."
        ) from error
    for location, group in groups.items():
        for name, variable in group.data_vars.variables.items():
            if variable.ndim and variable.dtype.kind in "iuf":
                key = f"{location}/{name}".strip("/")
                _mark_unwritten(variable, zarr.open_array(path.resolve() / key, mode="r"), key)
    return flatten(groups, path)


def _mark_unwritten(variable: xr.Variable, array: zarr.Array, name: str) -> None:
    """Make gaps of the cells that were never written, which xarray does only in version 2."""
    fill = array.fill_value or 0
    markers = [np.ravel(variable.attrs[key]) for key in MARKERS if key in variable.attrs]
    if np.isnan(fill) or any(fill in marker.tolist() for marker in markers):
        return
    if fill != 0:
        fill = variable.dtype.type(fill)
        if "_FillValue" in variable.attrs:  # xarray's decoding refuses two different markers
            variable.encoding[FILL_VALUE] = fill
        else:
            variable.attrs["_FillValue"] = fill
    # Zero is the default, and writers leave out the chunks that hold only true zeros too.
    elif array.ndim > 1 and (absent := array.nchunks - array.nchunks_initialized) > 0:
        warnings.warn(
            f"{absent:,} of the {array.nchunks:,} chunks of {name} are not in the store, and are "
            "read as zeros. If they were never written, give --missing 0.",
            stacklevel=2,
        )


def write(dataset: xr.Dataset, path: Path) -> None:
    """Write a stored dataset, chunk by chunk if it is lazy, and whole or not at all."""
    dataset = dataset.copy()
    for name, variable in list(dataset.variables.items()):
        if variable.chunks:  # Zarr needs chunks of one size
            dataset[name] = variable.chunk({d: max(s) for d, s in variable.chunksizes.items()})
    for variable in dataset.variables.values():  # afresh, as an assignment copies the coordinates
        marker = variable.encoding.get("_FillValue")
        variable.encoding = {} if "_FillValue" in variable.attrs else {"_FillValue": marker}
    with _replacing_directory(path) as temporary:
        # Version 2 is the one that netCDF-C, GDAL and older Zarr libraries also read.
        store = _ExistingDirectory(temporary)
        dataset.to_zarr(store, mode="w-", zarr_format=2, consolidated=True, write_empty_chunks=True)


class _ExistingDirectory(LocalStore):
    """A store that never makes its own root again.

    A task that outlives an interrupt then leaves nothing behind, and a worker on another file
    system fails, where it would have written its chunks to a disk that nobody reads.
    """

    async def _open(self, *, mode: object = None) -> None:
        await Store._open(self)

    async def set(self, key: str, value: Buffer) -> None:
        await asyncio.to_thread(self._write, Path(key), value.to_bytes())

    async def set_if_not_exists(self, key: str, value: Buffer) -> None:
        if not await self.exists(key):
            await self.set(key, value)

    def _write(self, key: Path, contents: bytes) -> None:
        if not self.root.is_dir():
            raise FileNotFoundError(
                f"{self.root} is not there to write to. Every worker must see the output's "
                "directory, under the same path."
            )
        for folder in reversed(key.parents[:-1]):
            (self.root / folder).mkdir(exist_ok=True)
        with replacing(self.root / key) as temporary:
            temporary.write_bytes(contents)


@contextmanager
def _replacing_directory(path: Path) -> Iterator[Path]:
    """Yield a new directory beside `path`, and rename it to `path` if nothing is raised."""
    target = path.resolve()
    new, old = (target.with_name(f".gpfda-{uuid.uuid4().hex}.zarr") for _ in range(2))
    try:
        new.mkdir()
        yield new
        # No rename replaces a directory that has contents, so the old one steps aside.
        if target.exists():
            target.rename(old)
        new.rename(target)
    except OSError as error:
        if is_lack_of_room(error):  # which names a chunk of the temporary store
            raise lack_of_room(error, path) from error
        raise
    finally:
        if old.exists() and not target.exists():
            old.rename(target)
        if new.exists() and not old.exists():
            new.rename(old)  # out of the reach of writes that are still under way
        for leftover in (new, old):
            shutil.rmtree(leftover, ignore_errors=True)
            if leftover.exists():
                warnings.warn(f"{leftover} could not be removed. Delete it.", stacklevel=2)
