"""Chunked arrays are fitted on a sample and filled in tiles, as well as in memory."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pytest
import torch
import xarray as xr
from numpy.testing import assert_array_equal
from scipy.ndimage import gaussian_filter

import gpfda_torch as gf
from gpfda_torch.eo.arrays.level_model import LevelModel
from gpfda_torch.eo.arrays.levels import split_levels
from gpfda_torch.eo.dask import sampling
from gpfda_torch.support import threads
from tests.eo.short_fits import fits_of

dask = pytest.importorskip("dask")
distributed = pytest.importorskip("distributed")
pytest.importorskip("zarr")

SHAPE, SIDE = (5, 64, 128), 32
CHUNKS = {"time": 2, "lat": SIDE, "lon": SIDE}
STEPS = 40  # enough for two fits to be compared
PATIENCE = 120  # seconds, after which a test of the cluster fails


def smooth(rng, width):
    field = gaussian_filter(rng.normal(size=SHAPE), (0, width, width), mode="wrap")
    return field / field.std()


@pytest.fixture(scope="module")
def globe():
    """The truth in a band round the Earth, and the same under clouds and with an island."""
    rng = np.random.default_rng(0)
    values = smooth(rng, 6)[0] + smooth(rng, 4) + rng.normal(scale=0.05, size=SHAPE)
    lon = np.arange(-180, 180, 360 / SHAPE[2])
    coords = {"time": np.arange(5.0), "lat": np.linspace(-60, 60, SHAPE[1]), "lon": lon}
    truth = xr.DataArray(values, coords, name="sst")
    cloudy = truth.where(smooth(rng, 3) < 1.1)
    cloudy[:, 10:14, 30:36] = np.nan
    return truth, cloudy


@pytest.fixture(scope="module")
def filler(globe):
    """Fitted to half of the chunked cube."""
    with fits_of(STEPS), pytest.MonkeyPatch.context() as patch:
        patch.setattr(sampling, "_SAMPLE_CELLS", globe[1].size // 2)
        return gf.Filler().fit(globe[1].chunk(CHUNKS))


@pytest.fixture(scope="module")
def whole(globe, filler):
    return filler.fill(globe[1])


@pytest.fixture(scope="module")
def client():
    local = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_port": 0}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        distributed.Client(cluster, timeout=PATIENCE, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def tiled(globe, filler, client, tmp_path_factory):
    """The fill that the cluster wrote to Zarr."""
    store = tmp_path_factory.mktemp("cluster") / "filled.zarr"
    lazy = filler.fill(globe[1].chunk(CHUNKS))
    client.compute(lazy.to_zarr(store, compute=False, consolidated=False)).result(PATIENCE)
    return xr.open_zarr(store, consolidated=False).load()


def rmse(result, truth):
    return float(np.sqrt(((result.sst - truth).where(result.sst_filled) ** 2).mean()))


@contextmanager
def nothing_computed():
    def refuse(*args, **kwargs):
        pytest.fail("something was computed")

    with dask.config.set(scheduler=refuse):
        yield


def test_the_cluster_fills_within_two_percent_of_memory(globe, tiled):
    truth, cloudy = globe
    with fits_of(STEPS):
        in_memory = gf.fill(cloudy)
    assert rmse(tiled, truth) < 1.02 * rmse(in_memory, truth)
    assert_array_equal(tiled.sst_filled, in_memory.sst_filled)
    assert_array_equal(tiled.sst.where(~tiled.sst_filled), cloudy)
    assert tiled.sst.encoding["chunks"] == (5, SIDE, SIDE)
    assert "8 tiles of 32 x 32 sites" in tiled.attrs["gpfda_model"]
    assert "sampled" in tiled.attrs["gpfda_model"]


@pytest.mark.parametrize(("dim", "edges"), [("lon", [32, 64, 96]), ("lon", [0]), ("lat", [32])])
def test_there_are_no_seams_even_at_the_date_line(globe, tiled, whole, dim, edges):
    def steps(result):
        """How the error changes from one filled pixel to the next."""
        error = (result.sst - globe[0]).where(result.sst_filled)
        return error - error.roll({dim: 1})

    # With no halo the steps at the edges are about four times the usual ones.
    at_edges = float((steps(tiled).isel({dim: edges}) ** 2).mean()) ** 0.5
    assert at_edges < 1.5 * float(steps(whole).std())
    # A missing halo raises the std. Some 10% either way is no seam: the two fills group their gaps
    # in different blocks, so the ratio varies as much along any line.
    ratio = (tiled.sst_std / whole.sst_std).where(whole.sst_filled).isel({dim: edges})
    assert 0.8 < float(ratio.mean()) < 1.1
    log_std = np.log(tiled.sst_std.where(tiled.sst_filled))
    jumps = abs(log_std - log_std.roll({dim: 1}))
    assert float(jumps.isel({dim: edges}).mean()) < 1.5 * float(jumps.mean())


def test_a_worker_that_stops_mid_run_changes_nothing(globe, filler, tiled, client):
    lazy = client.persist(filler.fill(globe[1].chunk(CHUNKS)))
    futures = distributed.futures_of(lazy)
    done = next(distributed.as_completed(futures, loop=client.loop, timeout=PATIENCE))
    (address, *_) = client.who_has([done])[done.key]
    assert not all(future.done() for future in futures)
    # Unlike a retirement, a restart kills the process, and what it held is lost.
    client.restart_workers([address], timeout=PATIENCE)
    assert address not in client.scheduler_info()["workers"]
    xr.testing.assert_equal(client.compute(lazy).result(PATIENCE), tiled)


def test_any_layout_of_chunks_and_axes_is_filled_lazily(globe, filler, whole, tmp_path):
    truth, cloudy = (array[:, :40, :48] for array in globe)
    rng = np.random.default_rng(0)
    data = cloudy.isel(lon=rng.permutation(48), time=rng.permutation(5)).expand_dims(band=1)
    data = data.transpose("lon", "band", "time", "lat").chunk(lon=(5, 30, 13), time=1, lat=7)
    mask = (cloudy.lat < 0) & (cloudy.lon < 0)
    with nothing_computed():
        lazy = filler.fill(data, mask)
    lazy.to_zarr(tmp_path / "out.zarr", consolidated=False)
    result = xr.open_zarr(tmp_path / "out.zarr", consolidated=False).load()
    assert result.sst.dims == data.dims
    assert_array_equal(result.sst_filled, data.isnull() & mask)
    assert_array_equal(result.sst.where(~result.sst_filled), data)
    assert rmse(result, truth) < 1.03 * rmse(filler.fill(cloudy, mask), truth)


def test_stations_on_other_dates_are_tiled(globe, filler):
    picks = np.random.default_rng(0).permutation(30 * 30)[:600]
    rows, columns = (xr.DataArray(index, dims="site") for index in np.divmod(picks, 30))
    truth, cloudy = (
        array.isel(lat=rows, lon=columns).assign_coords(time=array.time + 50) for array in globe
    )
    result = filler.fill(cloudy.chunk(site=100)).compute(scheduler="synchronous")
    assert "2 tiles of 300 sites" in result.attrs["gpfda_model"]
    assert_array_equal(result.sst.where(~result.sst_filled), cloudy)
    assert rmse(result, truth) < 1.02 * rmse(filler.fill(cloudy), truth)


def test_chunked_levels_with_bounds_and_a_lazy_curvilinear_grid(cloudy, tmp_path):
    lat, lon = xr.broadcast(cloudy.lat, cloudy.lon)
    coords = {"lat": (("j", "i"), lat.values), "lon": (("j", "i"), lon.values), "time": cloudy.time}
    top = xr.DataArray(cloudy.values * 0 + 3, coords, ("time", "j", "i"), name="sst")
    data = xr.concat([top, top * np.nan, top + 1], "depth")
    data.to_zarr(tmp_path / "in.zarr", consolidated=False, encoding={"lat": {"chunks": (3, 5)}})
    opened = xr.open_zarr(tmp_path / "in.zarr", consolidated=False).sst
    with pytest.warns(UserWarning, match="depth=1"):
        lazy = gf.fill(opened, "all", bounds=(0, 4))
    lazy.to_zarr(tmp_path / "out.zarr", consolidated=False)
    assert lazy.chunks["depth"] == (1, 1, 1)
    upper = xr.open_zarr(tmp_path / "out.zarr", consolidated=False).sst_upper
    assert_array_equal(upper.mean(["time", "j", "i"], skipna=False), [3, np.nan, 4])


def test_tiles_keep_both_images_of_a_repeated_time(globe, filler):
    cloudy = globe[1][:, :40, :48]
    data = cloudy[[3, 0, 1, 2, 4, 3]]
    data[0, 30:] = np.nan
    with pytest.warns(UserWarning, match="1 of the 6 images repeat a time"):
        result = filler.fill(data.chunk(CHUNKS)).compute(scheduler="synchronous")
    assert_array_equal(result.sst.where(~result.sst_filled), data)
    assert_array_equal(result.sst[0], result.sst[5])
    assert result.sst[0, 30:].notnull().all()


def huge(make_block):
    """A level of 4 x 20,000 x 20,000 cells, and the places of the chunks that were computed."""
    computed = []

    def block(block_id=None):
        computed.append(block_id)
        return make_block(block_id) * np.ones((4, 1, 1))

    values = dask.array.map_blocks(block, chunks=((4,), *[(500,) * 40] * 2), meta=np.ones((0,) * 3))
    axis = np.arange(20_000.0)
    data = xr.DataArray(values, {"time": np.arange(4), "y": axis, "x": axis})
    return split_levels(data)[0], computed


def test_the_sample_is_bounded_and_spread_out():
    level, computed = huge(lambda place: np.full((500, 500), float(sum(place))))
    cube = sampling.sample(level, seed=0)
    assert sampling._SAMPLE_CELLS / 4 <= cube.values.size <= sampling._SAMPLE_CELLS
    assert len(computed) <= 64
    assert (np.ptp(cube.sites, axis=0) > 15_000).all()


@pytest.mark.parametrize("elsewhere", [np.nan, 0.0])
def test_the_sample_finds_the_only_part_with_something_to_learn(monkeypatch, elsewhere):
    monkeypatch.setattr(sampling, "_SAMPLE_CELLS", 1024)
    values, axis = np.full((160, 160), elsewhere), np.arange(160)
    values[100:104, 20:24] = np.arange(16).reshape(4, 4)
    (level,) = split_levels(xr.DataArray(values, {"y": axis, "x": axis}).chunk())
    assert np.nanmax(sampling.sample(level, seed=0).values) == 15


def test_a_tile_takes_one_thread_and_gives_the_others_back(globe, filler, monkeypatch):
    seen, fill = [], LevelModel.fill
    monkeypatch.setattr(
        LevelModel, "fill", lambda *a, **k: seen.append(torch.get_num_threads()) or fill(*a, **k)
    )
    lazy = filler.fill(globe[0].chunk(CHUNKS))

    def run():
        torch.get_num_threads()
        with threads._openmp().limit(limits=3):
            lazy.compute(scheduler="synchronous")
            return torch.get_num_threads()

    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(run).result() == 3
    assert seen == [1] * 8


def test_a_bad_value_outside_the_sample_is_refused_by_its_tile(globe, filler):
    data = globe[0].copy()
    data[0, 0, 0] = np.inf
    with pytest.raises(ValueError, match="infinite values"):
        filler.fill(data.chunk(CHUNKS)).compute()
    with pytest.raises(ValueError, match="int64 values that float64 could round"):
        filler.fill((globe[0].astype("i8") + 2**60).chunk()).compute()
