"""The lazy fill, in tiles, of an array that Dask holds in chunks."""

import math
import uuid
from collections.abc import Sequence
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpfda_torch.eo.arrays.covariates import Predictor
from gpfda_torch.eo.arrays.cube import Cube, ever_observed
from gpfda_torch.eo.arrays.level_model import DRAW_PARTS, LevelModel
from gpfda_torch.eo.arrays.levels import Level
from gpfda_torch.eo.arrays.markers import read_values, working_dtype
from gpfda_torch.eo.arrays.outputs import Outputs
from gpfda_torch.eo.arrays.results import FLAG_MEANINGS, require_floats, suffixes
from gpfda_torch.eo.arrays.roles import naming
from gpfda_torch.eo.dask.tiles import Cut, Tile, all_tiles, cut_up, even_sizes, take
from gpfda_torch.eo.memory import bytes_for_a_site
from gpfda_torch.support.extras import require
from gpfda_torch.support.threads import serial_torch

_TILE_CELLS, _TILE_SITES = 2**21, 2**17  # at most, with the halo
_MIN_TILE_SIDE = 32
_RIM = 4  # pixels beyond a tile that are filled too, and thrown away
_MIN_TILE_STATIONS = 256


def plan_tiles(level: Level, halo: int, outputs: Outputs) -> list[list[Cut]]:
    """Tiles like the data's chunks, unless those are too large to hold or too small to pay."""
    shape, chunks = level.values.shape[1:], level.values.chunksize[1:]
    load = bytes_for_a_site(level, outputs) / bytes_for_a_site(level, Outputs())
    n_sites = int(np.clip(_TILE_CELLS // len(level.times), 1, _TILE_SITES) / max(load, 1)) or 1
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
    da, values = _dask("dask.array"), _in_tiles(level.values, cuts)
    cores = [[cut.outer[cut.inner] for cut in along] for along in cuts]
    chunks = ((model.outputs.n_dates(level),), *(tuple(map(len, along)) for along in cores))
    floats, count = working_dtype(values.dtype), model.outputs.draws
    names = suffixes(model.transform, model.outliers, model.outputs.smooth)
    fields: dict[str, Any] = {s: bool if s in FLAG_MEANINGS else floats for s in names}
    if count:
        fields |= zip(DRAW_PARTS, [(np.float32, (count,)), np.float64, np.float64], strict=True)
    record = np.dtype([(f"v{suffix}", kind) for suffix, kind in fields.items()], align=True)
    key = uuid.uuid4().hex
    covariates = level.covariate_values()
    series = {p: array for p, array in covariates.items() if not p.spatial}
    job = _Job(model, level, record, series)
    records = da.map_blocks(
        _fill_tile,
        values,
        da.from_array(all_tiles(level, cuts), chunks=1, name=f"tile-{key}"),
        _dask("dask").delayed(job, name=f"model-{key}", traverse=False),  # sent once to a worker
        *(_in_tiles(layer, cuts) for layer in level.layer_values().values()),
        *(_in_tiles(array, cuts) for p, array in covariates.items() if p.spatial),
        chunks=chunks,
        meta=np.empty((0,) * values.ndim, record),
        name=f"fill-{key}",
    )
    for axis, order in enumerate(map(np.concatenate, cores), start=1):
        if (np.diff(order) != 1).any():
            records = take(records, np.argsort(order), axis).rechunk(chunks, method="tasks")
    arrays = {suffix: records[f"v{suffix}"] for suffix in fields}
    if count:
        arrays[DRAW_PARTS[0]] = da.moveaxis(arrays[DRAW_PARTS[0]], -1, 0)
    return arrays


def _in_tiles(array: Any, cuts: Sequence[Sequence[Cut]]) -> Any:
    """A (T, *space) Dask array with one chunk for each tile and its halo."""
    for axis, along in enumerate(cuts, start=1):
        array = _dask("dask.array").concatenate([take(array, c.outer, axis) for c in along], axis)
    outer = [tuple(len(cut.outer) for cut in along) for along in cuts]
    # Peer-to-peer rechunking would wait for the whole cube before the first tile could start.
    return array.rechunk((-1, *outer), method="tasks")


class _Job:
    """What the tiles of one level share."""

    def __init__(
        self, model: LevelModel, level: Level, record: np.dtype, series: dict[Predictor, NDArray]
    ) -> None:
        self.model, self.record = model, record
        self.times, self.cycles = level.times, level.cycles
        self.markers, self.layers, self.classes = level.markers, list(level.layers), level.classes
        self.name, self.predictors, self.series = level.name, list(level.covariates), series


def _fill_tile(stored: NDArray, tiles: NDArray[np.object_], job: _Job, *others: NDArray) -> NDArray:
    """From the (T, *space) values of a tile and its halo, to the records of the tile alone.

    The `others` are the layers, and then the covariates that vary in space.
    """
    layers, rest = others[: len(job.layers)], iter(others[len(job.layers) :])
    covariates = {p: next(rest) if p.spatial else job.series[p] for p in job.predictors}
    with naming(job.name):
        return _records(stored, tiles.item(), job, layers, covariates)


def _records(
    stored: NDArray,
    tile: Tile,
    job: _Job,
    layers: Sequence[NDArray],
    covariates: dict[Predictor, NDArray],
) -> NDArray:
    require_floats(stored, job.markers, "load them and fill them in memory")
    values, sites, inner = read_values(stored, job.markers), tile.sites(), tile.inner
    missing = np.isnan(values)
    wanted = np.zeros(values.shape[1:], dtype=bool)
    # A block of gaps is kriged least well at its rim, so the rims are kept off the tile's edge.
    rim = _RIM * (len(inner) == 2)
    wider = tuple(slice(max(part.start - rim, 0), part.stop + rim) for part in inner)
    wanted[wider] = (ever_observed(values, covariates) if tile.wanted is None else tile.wanted)[
        wider
    ]
    # The halo serves only to fill gaps and to judge readings.
    if not (job.model.reads_all or (missing[:, *inner] & wanted[inner]).any()):
        layers = tuple(layer[:, *inner] for layer in layers)
        covariates = {p: a[:, *inner] if p.spatial else a for p, a in covariates.items()}
        values, sites, wanted, inner = values[:, *inner], sites[inner], wanted[inner], ()
    known = dict(zip(job.layers, layers, strict=True)), job.classes, covariates
    cube = Cube.from_array(values, job.times, job.cycles, sites, tile.space.lonlat, wanted, *known)

    with serial_torch():  # Dask gives each core a tile
        arrays = job.model.fill(cube, tile=True).arrays
    records = np.empty(arrays[""][:, *inner].shape, job.record)
    for suffix, array in arrays.items():
        own = np.moveaxis(array, 0, -1) if suffix == DRAW_PARTS[0] else array
        records[f"v{suffix}"] = own[:, *inner]
    return records


def _dask(module: str) -> ModuleType:
    return require(module, "dask", "Filling a chunked array")
