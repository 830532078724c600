"""The lazy fill, in tiles, of an array that Dask holds in chunks."""

import uuid
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpfda_torch.eo.arrays.covariates import Predictor
from gpfda_torch.eo.arrays.cube import Cube, ever_observed
from gpfda_torch.eo.arrays.level_model import DRAW_PARTS, LevelModel
from gpfda_torch.eo.arrays.levels import Level
from gpfda_torch.eo.arrays.markers import Markers, read_values, working_dtype
from gpfda_torch.eo.arrays.outputs import Outputs
from gpfda_torch.eo.arrays.results import FLAG_MEANINGS, require_floats, suffixes
from gpfda_torch.eo.arrays.roles import naming
from gpfda_torch.eo.dask.allocator import reusing_memory
from gpfda_torch.eo.dask.bands import Bands, Place, tiles_in_a_band
from gpfda_torch.eo.dask.finished import kept
from gpfda_torch.eo.dask.plan import Plan, plan_in_space_and_time
from gpfda_torch.eo.dask.tiles import Cut, Tile, all_tiles, dask_module, take
from gpfda_torch.support.threads import serial_torch

_MIN_TILE_SIDE, _MIN_TILE_STATIONS = 32, 256
_RIM = 4  # pixels beyond a tile that are filled too, and thrown away


def plan_tiles(level: Level, halo: int, outputs: Outputs) -> Plan:
    """Tiles like the data's chunks, unless those are too large to hold or too small to pay."""
    least = max(_MIN_TILE_SIDE, halo) if len(level.space.dims) == 2 else _MIN_TILE_STATIONS
    return plan_in_space_and_time(level, halo, outputs, least)


def fill_in_tiles(level: Level, model: LevelModel, plan: Plan) -> dict[str, Any]:
    """`LevelModel.fill` as Dask arrays with one chunk for each tile. Nothing is computed."""
    da, values = dask_module("dask.array"), level.values
    cores = [[cut.own for cut in along] for along in plan.cuts]
    if not plan.tiles_time:
        cores[0] = [np.arange(model.outputs.n_dates(level))]
    chunks = tuple(tuple(map(len, along)) for along in cores)
    floats, count = working_dtype(values.dtype), model.outputs.draws
    names = suffixes(model.transform, model.outliers, model.outputs.smooth)
    fields: dict[str, Any] = {s: bool if s in FLAG_MEANINGS else floats for s in names}
    if count:
        fields |= zip(DRAW_PARTS, [(np.float32, (count,)), np.float64, np.float64], strict=True)
    record = np.dtype([(f"v{suffix}", kind) for suffix, kind in fields.items()], align=True)
    name = f"fill-{uuid.uuid4().hex}"
    meta = np.empty((0,) * values.ndim, record)
    records = da.Array(_graph(level, model, plan, record, name), name, chunks, meta=meta)
    records = kept(records, f"{plan.digest()} {record}")
    for axis, order in enumerate(map(np.concatenate, cores)):
        if (np.diff(order) != 1).any():
            records = take(records, np.argsort(order), axis).rechunk(chunks, method="tasks")
    arrays = {suffix: records[f"v{suffix}"] for suffix in fields}
    if count:
        arrays[DRAW_PARTS[0]] = da.moveaxis(arrays[DRAW_PARTS[0]], -1, 0)
    return arrays


def _graph(level: Level, model: LevelModel, plan: Plan, record: np.dtype, name: str) -> Any:
    """One task for each tile under this `name`, and those that bring it its values."""
    covariates = level.covariate_values()
    series = {p: array for p, array in covariates.items() if not p.spatial}
    arrays = [level.values, *level.layer_values().values()]
    arrays += [array for p, array in covariates.items() if p.spatial]
    if plan.tiles_time and level.wanted is None:
        arrays.append(_ever_observed(level, covariates))
    sources: Sequence[Bands | _Chunks]
    if plan.tiles_time or level.values.numblocks[0] > 1:
        counts = tiles_in_a_band(plan.cuts, sum(a.itemsize for a in arrays if a.shape[0] > 1))
        sources = [Bands(a, plan.cuts, counts, f"{k}-{name}") for k, a in enumerate(arrays)]
    else:
        sources = [_Chunks(array, plan.space) for array in arrays]

    tiles, job = all_tiles(level, plan.space), f"model-{name}"
    tasks: dict[Any, Any] = {job: _Job(model, level, record, series)}  # sent once to a worker
    for place in np.ndindex(*map(len, plan.cuts)):
        fill = partial(_fill_tile, tiles.item(place[1:]), plan.periods[place[0]])
        tasks[(name, *place)] = fill, job, *(source.piece(place) for source in sources)
    for source in sources:
        tasks |= source.tasks
    needed = [array for source in sources for array in source.dependencies]
    return dask_module("dask.highlevelgraph").HighLevelGraph.from_collections(name, tasks, needed)


def _ever_observed(level: Level, covariates: dict[Predictor, Any]) -> Any:
    """The default mask, (1, *space), which a tile cannot tell from its own dates."""
    peers = {p: array for p, array in covariates.items() if p.same_level}
    seen = level.values.map_blocks(
        partial(_observed_in_chunk, level.markers, list(peers)),
        *peers.values(),
        chunks=((1,) * level.values.numblocks[0], *level.values.chunks[1:]),
        meta=np.empty((0,) * level.values.ndim, bool),
    )
    return seen.any(axis=0, keepdims=True, split_every=16)


def _observed_in_chunk(
    markers: Markers, peers: Sequence[Predictor], stored: NDArray, *others: NDArray
) -> NDArray[np.bool_]:
    return ever_observed(read_values(stored, markers), dict(zip(peers, others, strict=True)))[None]


class _Chunks:
    """As `Bands`, for an array whose chunks hold all the dates, so that few feed each tile."""

    def __init__(self, array: Any, cuts: Sequence[Sequence[Cut]]) -> None:
        for axis, along in enumerate(cuts, start=1):
            pieces = [take(array, cut.outer, axis) for cut in along]
            array = dask_module("dask.array").concatenate(pieces, axis)
        outer = [tuple(len(cut.outer) for cut in along) for along in cuts]
        # Peer-to-peer rechunking would wait for the whole cube before the first tile could start.
        self.dependencies = [array.rechunk((-1, *outer), method="tasks")]
        self.tasks: dict[Any, Any] = {}

    def piece(self, place: Place) -> tuple:
        return self.dependencies[0].name, *place


class _Job:
    """What the tiles of one level share."""

    def __init__(
        self, model: LevelModel, level: Level, record: np.dtype, series: dict[Predictor, NDArray]
    ) -> None:
        self.model, self.record = model, record
        self.times, self.cycles = level.times, level.cycles
        self.markers, self.layers, self.classes = level.markers, list(level.layers), level.classes
        self.name, self.predictors, self.series = level.name, list(level.covariates), series


def _fill_tile(tile: Tile, period: Cut, job: _Job, stored: NDArray, *others: NDArray) -> NDArray:
    """From the (T, *space) values of a tile and its halo, to the records of the tile alone.

    The `others` are the layers, then the covariates that vary in space, and then any default mask.
    """
    layers, rest = others[: len(job.layers)], iter(others[len(job.layers) :])
    series = {p: a[period.outer] if len(a) > 1 else a for p, a in job.series.items()}
    covariates = {p: next(rest) if p.spatial else series[p] for p in job.predictors}
    if (seen := next(rest, None)) is not None:
        tile = replace(tile, wanted=seen[0])
    with naming(job.name), reusing_memory():
        return _records(stored, tile, period, job, layers, covariates)


def _records(
    stored: NDArray,
    tile: Tile,
    period: Cut,
    job: _Job,
    layers: Sequence[NDArray],
    covariates: dict[Predictor, NDArray],
) -> NDArray:
    require_floats(stored, job.markers, "load them and fill them in memory")
    values, sites, inner = read_values(stored, job.markers), tile.sites(), tile.inner
    times, missing = job.times[period.outer], np.isnan(values[period.inner])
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
    cube = Cube.from_array(values, times, job.cycles, sites, tile.space.lonlat, wanted, *known)
    if len(period.own) < len(times):  # the gaps on the halo's dates are other tiles' to fill
        cube = replace(cube, wanted=np.isin(cube.times, times[period.inner])[:, None] & cube.wanted)

    with serial_torch():  # Dask gives each core a tile
        arrays = job.model.fill(cube, tile=True).arrays
    records = np.zeros(arrays[""][period.inner, *inner].shape, job.record)
    for suffix, array in arrays.items():
        own = np.moveaxis(array, 0, -1) if suffix == DRAW_PARTS[0] else array
        records[f"v{suffix}"] = own[period.inner, *inner]
    return records
