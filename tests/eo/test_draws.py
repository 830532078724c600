"""`draws=`: joint draws of the measurements in the gaps."""

import numpy as np
import pytest
import xarray as xr

import gpfda_torch as gf
from gpfda_torch.eo import memory
from gpfda_torch.eo.draws import _weights
from tests.eo.answers import CLOUD, CLOUDY, MEASURED, cut_in_two, field, filler, labelled
from tests.eo.short_fits import fits_of


@pytest.fixture(scope="module")
def result():
    return filler().fill(CLOUDY, draws=100)


def standardised(result, name="v"):
    return ((result[f"{name}_draws"] - result[name]) / result[f"{name}_std"]).where(
        result[f"{name}_filled"]
    )


def test_draws_keep_the_readings_and_change_nothing_else(result):
    assert result.v_draws.dims == ("draw", *CLOUDY.dims)
    assert result.v_draws.attrs["units"] == "K"
    assert result.draw.attrs["standard_name"] == "realization"
    assert (result.v_draws.values[:, ~CLOUD] == CLOUDY.values[~CLOUD]).all()
    xr.testing.assert_equal(result.drop_dims("draw"), filler().fill(CLOUDY))
    assert "approximate: from a simulated prior" in result.attrs["gpfda_model"]


def test_they_have_the_fill_as_their_mean_and_its_std(result):
    errors = standardised(result).values[:, CLOUD]
    assert np.abs(errors.mean(axis=0)).mean() < 0.12
    assert np.mean(np.abs(errors.std(axis=0) - 1) < 0.15) > 0.9


def test_they_give_honest_intervals_for_a_dates_mean_where_the_std_alone_cannot(result):
    errors = (result.v_draws - MEASURED).sum(["y", "x"])
    independent = np.sqrt((result.v_std**2).where(CLOUD).sum(["y", "x"]))
    assert (abs(errors.mean("draw")) < 1.96 * errors.std("draw")).mean() > 0.8
    assert (errors.std("draw") > 2 * independent).all()


def test_they_are_as_rough_as_the_truth_and_correlated_in_time(result):
    def roughness(cube):
        return float(cube.where(CLOUD).diff("x").std())

    assert roughness(result.v_draws) == pytest.approx(roughness(MEASURED), rel=0.15)
    assert roughness(result.v) < 0.8 * roughness(MEASURED)
    errors = standardised(result)
    assert (errors * errors.shift(time=1)).mean() > 0.1


def test_they_repeat_with_the_seed(cloudy):
    first, again, other = (gf.fill(cloudy, seed=seed, draws=2) for seed in (1, 1, 2))
    xr.testing.assert_identical(first, again)
    assert abs(xr.corr(standardised(first, "sst"), standardised(other, "sst"))) < 0.5
    assert first.sst_draws.dtype == np.float32
    assert first.sst_draws[:, :, 0, 0].isnull().all()


def test_they_respect_transforms_and_bounds():
    rain = np.exp(CLOUDY[:8, :14, :14] - 10).clip(max=4) - 0.4
    result = gf.fill(rain.clip(min=0), transform="log", bounds=(0, 3.6), draws=200)
    draws = result.v_draws.where(result.v_filled)
    assert (float(draws.min()), float(draws.max())) == (0, 3.6)
    outside = (draws < result.v_lower) | (draws > result.v_upper)
    assert 0.02 < outside.where(result.v_filled).mean() < 0.06


def test_directions_are_drawn_on_the_circle():
    angles = ((CLOUDY[:8, :14, :14] - 10) * 20) % 360
    angles.attrs = {"standard_name": "wind_from_direction", "units": "degree"}
    result = gf.fill(angles, draws=100, smooth=True)
    assert 0 <= result.v_draws.min() < 1 < 359 < result.v_draws.max() <= 360
    errors = ((result.v_draws - result.v + 180) % 360 - 180) / result.v_std
    assert errors.where(result.v_filled).std() == pytest.approx(1, abs=0.1)
    assert abs((result.v_smooth - angles + 180) % 360 - 180).mean() < 8


def test_levels_images_stations_and_repeated_times_have_draws(cloudy, stations):
    levels = xr.concat([cloudy, cloudy], "depth").transpose("lat", "depth", "time", "lon")
    with pytest.warns(UserWarning, match="repeat a time"):
        repeated = gf.fill(
            cloudy.assign_coords(time=cloudy.time[[0, 0, 2, 3, 4, 5, 6, 7]]), draws=60
        )
    others = [gf.fill(data, draws=60) for data in (levels, cloudy[0], cloudy[:1], stations)]
    for result in (repeated, *others):
        assert result.sst_draws.dims == ("draw", *result.sst.dims)
        assert (result.sst_draws.notnull() == result.sst.notnull()).all()
        assert standardised(result, "sst").std() == pytest.approx(1, abs=0.2)
    errors = standardised(others[0], "sst")
    assert abs(xr.corr(errors.isel(depth=0), errors.isel(depth=1))) < 0.15


def test_a_long_gap_in_a_series_errs_as_one():
    days = np.arange(150)
    values = np.sin(days / 12) + 0.05 * np.random.default_rng(0).normal(size=150)
    series = labelled(np.where((days > 60) & (days < 85), np.nan, values)[:, None, None])[:, 0, 0]
    errors = standardised(gf.fill(series.drop_vars(["y", "x"]), draws=300)).values
    assert np.corrcoef(errors[:, 70], errors[:, 75])[0, 1] > 0.6
    assert errors[:, 61:85].std() == pytest.approx(1, abs=0.12)


def test_a_constant_has_constant_draws(cloudy):
    result = gf.fill(0 * cloudy + 2, draws=2, smooth=True, times="12h")
    assert np.nanmin(result.sst_draws) == np.nanmax(result.sst_draws) == 2
    assert (result.sst_smooth.notnull() == result.sst_draws.notnull()).all()


@pytest.mark.parametrize("chunk", [lambda d: d, lambda d: d.chunk(x=10)], ids=["memory", "tiles"])
def test_variables_that_are_missing_together_err_together(chunk):
    red = CLOUDY[:10, :20, :20]
    own = field(7, 1, 2.5, 2.5)[:10, :20, :20] + 0.3 * field(8, 0, 0, 0)[:10, :20, :20]
    bands = xr.Dataset({"red": red, "nir": 30 - 2 * red + 0.8 * own, "other": 0 * red + own})
    with fits_of(20):
        result = gf.fill(chunk(bands), draws=30).compute()
    red, nir, other = (standardised(result, name) for name in bands)
    assert xr.corr(red, nir) == pytest.approx(-0.92, abs=0.06)
    assert xr.corr(nir, other) == pytest.approx(0.37, abs=0.2)
    assert abs(xr.corr(red, other)) < 0.2
    assert nir.std() == pytest.approx(1, abs=0.08)


def test_a_variable_that_is_seen_leaves_the_others_their_partial_correlation():
    correlation = np.array([[1, 0.8, 0.7], [0.8, 1, 0.6], [0.7, 0.6, 1]])
    missing = np.array([[True, True], [True, True], [True, False]])
    first, second = (_weights(correlation, place, missing) for place in (0, 1))
    partial = (0.8 - 0.7 * 0.6) / np.sqrt((1 - 0.7**2) * (1 - 0.6**2))
    np.testing.assert_allclose((first * second).sum(axis=0), [0.8, partial], rtol=1e-5)
    np.testing.assert_allclose((first**2).sum(axis=0), 1, rtol=1e-5)
    assert first[2, 1] == pytest.approx(0, abs=1e-7)


def test_in_tiles_they_are_lazy_and_without_seams(result, monkeypatch):
    cut_in_two(monkeypatch)
    lazy = filler().fill(CLOUDY.chunk(x=14), draws=20)
    assert len(lazy.v_draws.chunksizes["x"]) > 1
    seam, tiled = lazy.v_draws.chunksizes["x"][0], standardised(lazy.compute())
    assert xr.corr(tiled, standardised(result)[:20]) > 0.95
    steps = tiled.diff("x").std(["draw", "time", "y"])
    assert steps[seam - 1] == pytest.approx(float(steps[[seam - 2, seam]].mean()), rel=0.12)


def test_draws_that_do_not_fit_are_refused_before_the_fit(no_fit, monkeypatch):
    monkeypatch.setattr(memory, "capacity", lambda device: 8e9)
    with pytest.raises(MemoryError, match=r"100,000 draws would hold 10\.0 GB.*fewer draws.*chunk"):
        gf.fill(CLOUDY, draws=100_000)
    with pytest.raises(MemoryError, match="for each tile"):
        gf.fill(CLOUDY.chunk(), draws=100_000)


@pytest.mark.parametrize("draws", [-1, 2.5, "3", True])
def test_a_bad_count_is_refused(no_fit, draws):
    with pytest.raises((ValueError, TypeError), match="draws"):
        gf.fill(CLOUDY, draws=draws)


def test_a_taken_name_is_refused(no_fit):
    with pytest.raises(ValueError, match="need the name 'draw'"):
        gf.fill(CLOUDY.expand_dims(draw=2), draws=3)
    with pytest.raises(ValueError, match="needs the name 'v_draws'"):
        gf.fill(xr.Dataset({"v": CLOUDY, "v_draws": CLOUDY[0].drop_vars("time")}), draws=3)


def test_a_filler_keeps_the_settings_and_a_call_overrides_them(cloudy, tmp_path):
    gf.Filler(smooth=True, draws=2).fit(cloudy).save(tmp_path / "model.gpfda")
    loaded = gf.load(tmp_path / "model.gpfda")
    assert list(loaded.fill(cloudy))[3:] == ["sst_smooth", "sst_smooth_std", "sst_draws"]
    assert list(loaded.fill(cloudy, smooth=False, draws=0)) == ["sst", "sst_std", "sst_filled"]
