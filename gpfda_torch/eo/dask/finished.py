"""Tiles that are kept on disk as they are finished, so that a stopped run loses none of them."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np
from numpy.typing import NDArray

from gpfda_torch.eo.dask.tiles import dask_module
from gpfda_torch.support.atomic import replacing

_CURRENT: ContextVar["FinishedTiles | None"] = ContextVar("finished_tiles", default=None)


class FinishedTiles:
    """A folder of tiles. The caller answers for their being of these data and this model."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.layouts: list[str] = []  # of each level: tiles of another layout cannot be used
        self.n_tiles = 0
        self._pending: list[Any] = []

    @property
    def n_pending(self) -> int:
        """How many tiles `compute` has to fill."""
        return sum(len(keys) for _, keys in self._pending)

    def through_disk(self, records: Any, layout: str) -> Any:
        """The Dask array `records`, but read from the files that `compute` is to write."""
        saving, loading, level = {}, {}, len(self.layouts)
        for place in np.ndindex(*records.numblocks):
            path = self.folder / f"{'-'.join(map(str, (level, *place)))}.npz"
            loading[(f"load-{records.name}", *place)] = (partial(_load, path),)
            if not path.exists():
                key = (f"save-{records.name}", *place)
                saving[key] = partial(_save, path), (records.name, *place)
        self.layouts.append(layout)
        self.n_tiles += len(loading)
        graphs = dask_module("dask.highlevelgraph").HighLevelGraph
        graph = graphs.from_collections(f"save-{records.name}", saving, [records])
        self._pending.append((graph, list(saving)))
        array = dask_module("dask.array").Array
        return array(loading, f"load-{records.name}", records.chunks, meta=records._meta)

    def compute(self) -> None:
        """Fill the tiles that are not there yet, with the current scheduler."""
        if self.n_pending:
            graphs = dask_module("dask.highlevelgraph").HighLevelGraph
            keys = [key for _, own in self._pending for key in own]
            graph = graphs.merge(*(graph for graph, own in self._pending if own)).cull(set(keys))
            dask_module("dask.base").get_scheduler(cls=dask_module("dask.array").Array)(graph, keys)
        self._pending = []


@contextmanager
def keeping(tiles: FinishedTiles) -> Iterator[None]:
    """Make the lazy fills that are set up in this block go through `tiles`."""
    token = _CURRENT.set(tiles)
    try:
        yield
    finally:
        _CURRENT.reset(token)


def kept(records: Any, layout: str) -> Any:
    """`records` as they are, unless tiles are being kept."""
    tiles = _CURRENT.get()
    return records if tiles is None else tiles.through_disk(records, layout)


def _save(path: Path, records: NDArray) -> None:
    if not path.parent.is_dir():
        raise FileNotFoundError(
            f"{path.parent} is not there to write to. Every worker must see the output's "
            "directory, under the same path, and only one run at a time may write an output."
        )
    with replacing(path) as temporary:
        np.savez(temporary, records=records)  # which, unlike np.save, has a checksum


def _load(path: Path) -> NDArray:
    try:
        with path.open("rb") as file:
            return np.load(file)["records"]
    except (BadZipFile, EOFError, KeyError, ValueError) as error:
        raise OSError(f"The tile {path} is damaged. Delete it, and pass --resume.") from error
