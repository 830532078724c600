"""Arrays that Dask holds in chunks: a sample to fit to, and a lazy fill in tiles."""

import math
import uuid
from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from types import ModuleType
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.stats import qmc
from threadpoolctl import ThreadpoolController

from gpfda_torch.eo.cube import Cube, read_values, working_dtype
from gpfda_torch.eo.level_model import LevelModel
from gpfda_torch.eo.levels import Level
from gpfda_torch.eo.results import needs_stored_type, suffixes
from gpfda_torch.eo.tiles import Cut, Tile, all_tiles, cut_up, even_sizes
from gpfda_torch.extras import require

SAMPLE_CELLS = 2**21
_SAMPLE_SITES = 2**10, 2**18  # least and most: with few dates, it is sites that take the memory
_SAMPLE_BLOCKS = 16
_MIN_BLOCK_SITES = 256
_MAX_DRAWS = 8  # of that many blocks, unless nothing that varies has been found yet
_TILE_CELLS, _TILE_SITES = 2**21, 2**17  # at most, with the halo
_MIN_TILE_SIDE = 32
_RIM = 4  # pixels beyond a tile that are filled too, and thrown away
_MIN_TILE_STATIONS = 256


def sample(level: Level, seed: int) -> Cube:
    """Compact blocks of sites with all their dates, spread over a level. All of a small one."""
    n_sites = _sample_sites(level)
    if not is_sampled(level):
        return Cube.from_level(level)
    parts: list[Cube] = []
    for draw, blocks in enumerate(_draws(level, n_sites, seed), start=1):
        for block in blocks:
            if not block.is_empty and sum(len(part.sites) for part in parts) < n_sites:
                parts.append(block)
        if not _varies(parts):
            del parts[1:]  # a flat sample would teach nothing about the rest: look further
        elif draw >= _MAX_DRAWS or sum(len(part.sites) for part in parts) >= n_sites / 2:
            break
    parts = parts or blocks
    values = np.hstack([part.values for part in parts])
    sites, wanted = (np.concatenate([getattr(p, k) for p in parts]) for k in ("sites", "wanted"))
    return Cube.from_block(values, parts[0].times, level.cycles, sites, level.space.lonlat, wanted)


def is_sampled(level: Level) -> bool:
    """Whether a fit sees only a part of `level`."""
    return level.is_lazy and level.data.size > _sample_sites(level) * len(level.times)


def plan_tiles(level: Level, halo: int) -> list[list[Cut]]:
    """Tiles like the data's chunks, unless those are too large to hold or too small to pay."""
    shape, chunks = level.values.shape[1:], level.values.chunksize[1:]
    n_sites = int(np.clip(_TILE_CELLS // len(level.times), 1, _TILE_SITES))
    if len(shape) == 2:
        least = max(_MIN_TILE_SIDE, halo)
        most = [
            max(side - 2 * halo, least) for side in even_sizes(np.add(shape, 2 * halo), n_sites)
        ]
    else:
        least, most = _MIN_TILE_STATIONS, [max(n_sites // 2, _MIN_TILE_STATIONS)]
    sizes = [
        # A whole number of chunks or an equal part of one, so that few chunks feed each tile.
        math.ceil(c / math.ceil(c / m)) if c >= least else min(c * math.ceil(least / c), m)
        for c, m in zip(chunks, most, strict=True)
    ]
    return cut_up(level.space, sizes, halo)


def describe_tiles(cuts: Sequence[Sequence[Cut]], halo: int) -> str:
    sides = " x ".join(str(along[0].inner.stop - along[0].inner.start) for along in cuts)
    return f"{math.prod(map(len, cuts)):,} tiles of {sides} sites, with a halo of {halo} steps"


def fill_in_tiles(level: Level, model: LevelModel, cuts: Sequence[Sequence[Cut]]) -> dict[str, Any]:
    """`LevelModel.fill` as Dask arrays with one chunk for each tile. Nothing is computed."""
    da, values = _dask("dask.array"), level.values
    for axis, along in enumerate(cuts, start=1):
        values = da.concatenate([_take(values, cut.outer, axis) for cut in along], axis)
    outer = [tuple(len(cut.outer) for cut in along) for along in cuts]
    # Peer-to-peer rechunking would wait for the whole cube before the first tile could start.
    values = values.rechunk((-1, *outer), method="tasks")

    cores = [[cut.outer[cut.inner] for cut in along] for along in cuts]
    chunks = ((len(level.times),), *(tuple(map(len, along)) for along in cores))
    names, floats = suffixes(model.transform), working_dtype(values.dtype)
    record = np.dtype([(f"v{s}", bool if s == "_filled" else floats) for s in names], align=True)
    key = uuid.uuid4().hex
    job = _Job(model, level, record)
    records = da.map_blocks(
        _fill_tile,
        values,
        da.from_array(all_tiles(level, cuts), chunks=1, name=f"tile-{key}"),
        _dask("dask").delayed(job, name=f"model-{key}", traverse=False),  # sent once to a worker
        chunks=chunks,
        meta=np.empty((0,) * values.ndim, record),
        name=f"fill-{key}",
    )
    for axis, order in enumerate(map(np.concatenate, cores), start=1):
        if (np.diff(order) != 1).any():
            records = _take(records, np.argsort(order), axis).rechunk(chunks, method="tasks")
    return {suffix: records[f"v{suffix}"] for suffix in names}


class _Job:
    """What the tiles of one level share."""

    def __init__(self, model: LevelModel, level: Level, record: np.dtype) -> None:
        self.model, self.record = model, record
        self.times, self.cycles = level.times, level.cycles
        self.attrs: Mapping[Any, Any] = level.data.attrs


def _fill_tile(stored: NDArray, tiles: NDArray[np.object_], job: _Job) -> NDArray:
    """From the (T, *space) values of a tile and its halo, to the records of the tile alone."""
    tile: Tile = tiles.item()
    if needs_stored_type(stored, job.attrs):
        raise ValueError(
            f"The data hold {stored.dtype} values that float64 could round. Subtract an offset, "
            "convert them with astype(float), or load them and fill them in memory."
        )
    values, sites, inner = read_values(stored, job.attrs), tile.sites(), tile.inner
    missing = np.isnan(values)
    wanted = np.zeros(values.shape[1:], dtype=bool)
    # A block of gaps is kriged least well at its rim, so the rims are kept off the tile's edge.
    rim = _RIM * (len(inner) == 2)
    wider = tuple(slice(max(part.start - rim, 0), part.stop + rim) for part in inner)
    wanted[wider] = (~missing.all(axis=0) if tile.wanted is None else tile.wanted)[wider]
    if not (missing[:, *inner] & wanted[inner]).any():  # the halo serves only to fill gaps
        values, sites, wanted, inner = values[:, *inner], sites[inner], wanted[inner], ()
    cube = Cube.from_block(values, job.times, job.cycles, sites, tile.space.lonlat, wanted)

    # Dask gives each core a tile. OpenMP's limit holds for this thread only, and torch would
    # overwrite it when it first runs in a thread, so torch is woken first.
    torch.get_num_threads()
    with _openmp().limit(limits=1):
        blocks = job.model.fill(cube)
    records = np.empty(values[:, *inner].shape, job.record)
    for suffix, block in blocks.items():
        records[f"v{suffix}"] = block[:, *inner]
    return records


def _draws(level: Level, n_sites: int, seed: int) -> Iterator[list[Cube]]:
    """Every block of a level, `n_sites` at a time, in an order that spreads the first ones out."""
    values, size = level.values, max(n_sites // _SAMPLE_BLOCKS, _MIN_BLOCK_SITES)
    cuts = cut_up(level.space, even_sizes(values.shape[1:], size), halo=0)
    counts = [len(along) for along in cuts]
    spread = qmc.Halton(len(cuts), seed=int(seed)).random(_SAMPLE_BLOCKS * _MAX_DRAWS) * counts
    rest = np.random.default_rng(seed).permutation(list(np.ndindex(*counts)))
    places = dict.fromkeys(map(tuple, np.vstack([spread.astype(int), rest]).tolist()))
    blocks = [[along[i] for along, i in zip(cuts, place, strict=True)] for place in places]
    if (wanted := level.wanted) is not None:
        blocks.sort(key=lambda block: not wanted[np.ix_(*(cut.outer for cut in block))].any())

    at_once = n_sites // size
    for batch in (blocks[start : start + at_once] for start in range(0, len(blocks), at_once)):
        pieces = [values] * len(batch)
        for axis in range(len(cuts)):
            pieces = [_take(p, b[axis].outer, axis + 1) for p, b in zip(pieces, batch, strict=True)]
        cubes = []
        for stored, block in zip(_dask("dask").compute(*pieces), batch, strict=True):
            tile, read = Tile.of(level, block), read_values(stored, level.data.attrs)
            where = tile.sites(), level.space.lonlat, tile.wanted
            cubes.append(Cube.from_block(read, level.times, level.cycles, *where))
        yield cubes


def _take(array: Any, positions: NDArray[np.intp], axis: int) -> Any:
    """`array` at `positions` along `axis`, by slices if that takes few, since they cost less."""
    before = (slice(None),) * axis
    runs = np.split(positions, np.flatnonzero(np.diff(positions) != 1) + 1)
    if len(runs) > 3:
        return array[*before, positions]
    pieces = [array[*before, int(run[0]) : int(run[-1]) + 1] for run in runs]
    return _dask("dask.array").concatenate(pieces, axis)


def _sample_sites(level: Level) -> int:
    return int(np.clip(SAMPLE_CELLS // len(level.times), *_SAMPLE_SITES))


def _varies(parts: Sequence[Cube]) -> bool:
    ends = [end(part.values) for part in parts for end in (np.nanmin, np.nanmax)]
    return len(set(ends)) > 1


def _dask(module: str) -> ModuleType:
    return require(module, "dask", "Filling a chunked array")


@cache
def _openmp() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="openmp")
