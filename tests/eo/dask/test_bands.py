"""Whole-image chunks and long records: what each tile is given, and what that costs."""

import tracemalloc

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import gpfda_torch as gf
from gpfda_torch.eo.arrays.levels import split_levels
from gpfda_torch.eo.arrays.outputs import Outputs
from gpfda_torch.eo.dask import chunked, plan
from tests.eo.files.formats.running import FILL, fits  # noqa: F401
from tests.eo.short_fits import fits_of

dask = pytest.importorskip("dask")
da = pytest.importorskip("dask.array")


def labelled(values):
    dates, y, x = map(np.arange, values.shape)
    time = np.datetime64("2020-01-01", "ns") + dates.astype("m8[D]")
    return xr.DataArray(values, {"time": time, "y": 1.0 * y, "x": 1.0 * x}, name="v")


def images(n_dates, side):
    """A lazy cube that holds no values, with one chunk for each date."""

    def image(block_id=None):
        rng = np.random.default_rng(block_id[0])
        values = rng.random((1, side, side))
        return np.where(values < 0.4, np.nan, values)

    chunks = (1,) * n_dates, (side,), (side,)
    return labelled(da.map_blocks(image, chunks=chunks, meta=np.empty((0, 0, 0))))


@pytest.fixture
def short_periods(monkeypatch):
    """Records of over 20 dates are long, and small grids have several tiles."""
    sizes = {"_LONG_RECORD": 20, "_PERIOD": 12, "_NEAR_DATES": 3, "_FAR_DATES": 4}
    for name, size in {**sizes, "_TILE_CELLS": 1, "_MOST_CELLS": 1}.items():
        monkeypatch.setattr(plan, name, size)
    monkeypatch.setattr(chunked, "_MIN_TILE_SIDE", 2)


def test_a_year_of_daily_images_makes_a_small_graph(fits):  # noqa: F811
    data = labelled(da.zeros((365, 1000, 1000), chunks=(1, -1, -1), dtype="f4"))
    model = gf.Filler().fit(data[:, :3, :3].compute())._variables[""].models[0]
    (level,) = split_levels(data)
    tiles = chunked.plan_tiles(level, 16, Outputs())
    assert len(chunked.fill_in_tiles(level, model, tiles)[""].dask) < 2000
    cells = [sum(len(cut.outer) for cut in along) for along in tiles.cuts]
    assert len(tiles.periods) == 3
    assert np.prod(cells) < 2.3 * data.size


def test_whole_images_are_never_all_in_memory(fits, monkeypatch):  # noqa: F811
    monkeypatch.setattr(plan, "_TILE_CELLS", 2**15)
    data = images(16, 400)
    filler = gf.Filler().fit(data[:, :3, :3].compute())
    with dask.config.set({"array.chunk-size": "2MB", "scheduler": "synchronous"}):
        total = filler.fill(data).v_filled.sum()
        tracemalloc.start()
        try:
            count, peak = int(total), tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
    assert count == int(data.isnull().where(data.count("time") > 0, False).sum())
    assert peak < data.nbytes / 2


@pytest.mark.parametrize("held", [False, True], ids=["read again", "held"])
def test_periods_put_each_value_in_its_place(fits, short_periods, held):  # noqa: F811
    data = images(30, 9)
    data[:, 0, 0] = data[1:, 4, 4] = np.nan  # never seen, and seen in one period alone
    data[0, 4, 4] = 1
    data = data[np.random.default_rng(0).permutation(30)]
    values = data.compute()
    data = values.chunk(time=1) if held else data
    with dask.config.set({"array.chunk-size": "4kB"}):
        result = gf.fill(data)
    assert "and 10 dates" in result.attrs["gpfda_model"]
    assert_array_equal(result.v, values.fillna(FILL).where(values.count("time") > 0))


def test_each_level_has_its_own_periods(fits, short_periods):  # noqa: F811
    values = images(30, 6).compute()
    values = xr.concat([values, 5 + values[::-1].assign_coords(time=values.time)], "depth")
    values = values.assign_coords(depth=[0, 10]).transpose("time", "y", "depth", "x")
    values[:, 0, 1, 0] = np.nan  # the sea bed
    result = gf.fill(values.chunk(time=1)).compute(scheduler="synchronous")
    assert "and 10 dates" in result.attrs["gpfda_model"]
    assert_array_equal(result.v, values.fillna(FILL).where(values.count("time") > 0))


def test_periods_give_the_smooth_field_of_the_whole_record(short_periods, monkeypatch):
    monkeypatch.setattr(plan, "_is_mostly_halo", lambda *args: True)
    rng, (t, y, x) = np.random.default_rng(0), np.ogrid[:24, :6, :6]
    truth = labelled(np.sin(x / 3 + t / 4) * np.cos(y / 4))
    data = truth.copy(data=rng.normal(truth, 0.2)).where(rng.random(truth.shape) > 0.1)
    with fits_of(6):
        filler = gf.Filler(smooth=True).fit(data)
    whole = filler.fill(data)
    tiled = filler.fill(data.chunk(time=1)).compute(scheduler="synchronous")
    assert "and 12 dates" in tiled.attrs["gpfda_model"]
    assert float(abs(tiled.v_smooth - whole.v_smooth).mean(skipna=False)) < 0.03
    assert float(abs(tiled.v_smooth - truth).mean()) < 0.7 * float(abs(data - truth).mean())
    assert_allclose(tiled.v_smooth_std.mean(), whole.v_smooth_std.mean(), rtol=0.1)


@pytest.mark.parametrize("asked", [{"draws": 2}, {"times": "2D"}])
def test_draws_and_chosen_dates_keep_time_whole(asked):
    (level,) = split_levels(labelled(da.zeros((2000, 300, 300))))
    assert chunked.plan_tiles(level, 16, Outputs()).tiles_time
    outputs = Outputs.of(level, asked.get("times"), False, asked.get("draws", 0))
    assert not chunked.plan_tiles(level, 16, outputs).tiles_time


def test_a_period_sees_every_image_of_its_times():
    times = np.repeat(np.arange(20.0), 25)
    cuts = plan.cut_dates(times)
    assert_array_equal(np.concatenate([cut.own for cut in cuts]), np.arange(500))
    for cut in cuts:
        assert_array_equal(np.sort(cut.outer), np.flatnonzero(np.isin(times, times[cut.outer])))


def test_periods_fill_as_well_as_the_whole_record(short_periods, monkeypatch):
    monkeypatch.setattr(plan, "_is_mostly_halo", lambda *args: True)
    rng, (t, y, x) = np.random.default_rng(0), np.ogrid[:24, :10, :10]
    wave, height, wind = (
        np.sin(x / 3 + t / 4) * np.cos(y / 4),
        rng.normal(size=(10, 10)),
        t[:, 0, 0],
    )
    truth = labelled(wave + height + 0.1 * wind[:, None, None] + rng.normal(0, 0.1, wave.shape))
    arrays = {"a": truth, "b": 2 * truth + rng.normal(0, 0.1, wave.shape)}
    data = xr.Dataset({k: v.where(rng.random(v.shape) > 0.1) for k, v in arrays.items()})
    known = {
        "covariates": [
            xr.DataArray(height, {"y": data.y, "x": data.x}, name="height"),
            xr.DataArray(np.sqrt(wind), {"time": data.time}, name="wind"),
        ],
        "quality": {"a": truth.copy(data=rng.integers(2, size=truth.shape)).rename("q")},
        "error": {"b": 0.05},
    }
    with fits_of(6):
        filler = gf.Filler().fit(data, **known)
    whole = filler.fill(data, **known)
    tiled = filler.fill(data.chunk(time=1), **known).compute(scheduler="synchronous")
    assert "and 12 dates" in tiled.attrs["gpfda_model"]
    for name, array in arrays.items():
        assert_array_equal(tiled[f"{name}_filled"], data[name].isnull())
        errors = [float(((own[name] - array) ** 2).mean()) ** 0.5 for own in (tiled, whole)]
        assert errors[0] < 1.1 * errors[1]
        assert_allclose(tiled[f"{name}_std"].mean(), whole[f"{name}_std"].mean(), rtol=0.1)
