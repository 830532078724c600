"""`times=`: results on other dates than the data's."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gpfda_torch as gf
from gpfda_torch.eo import memory
from gpfda_torch.eo.arrays.chosen_dates import chosen_dates
from tests.eo.answers import CLOUDY, FULL, MEASURED, cut_in_two, field, filler, labelled
from tests.eo.short_fits import fits_of


def test_the_datas_own_dates_get_what_they_would_without_others():
    times = ["2020-06-09", "2020-06-02T12", "2020-06-02", "2020-06-20"]
    result, plain = (
        filler().fill(CLOUDY, times=times, smooth=True),
        filler().fill(CLOUDY, smooth=True),
    )
    assert list(result.indexes["time"]) == [pd.Timestamp(time) for time in times]
    xr.testing.assert_allclose(result.isel(time=[0, 2]), plain.isel(time=[8, 1]), atol=1e-4)
    assert result.v_filled[[1, 3]].all()
    assert (
        "of 4 chosen dates, 1 lie between the data's, and 1 beyond" in result.attrs["gpfda_model"]
    )


def test_a_new_date_does_not_depend_on_which_others_are_chosen():
    one, many = (filler().fill(CLOUDY, times=times) for times in ("2020-06-05T06", "6h"))
    assert one.sizes["time"] == 1
    xr.testing.assert_allclose(one, many.sel(time=one.time), atol=1e-3)


@fits_of(FULL)
def test_a_frequency_gives_regular_dates_from_irregular_passes():
    passes = [0, 1, 3, 4, 6, 7, 8, 10, 12, 13, 15]
    result, new = gf.fill(CLOUDY[passes], times="1D"), np.setdiff1d(range(16), passes)
    xr.testing.assert_equal(result.time, CLOUDY.time)
    error = (result.v - MEASURED)[new]
    linear = result.v[passes].interp(time=CLOUDY.time[new]) - MEASURED[new]
    assert error.std() < linear.std()
    assert 0.9 < (abs(error) < 1.96 * result.v_std[new]).mean() < 0.99


@fits_of(FULL)
def test_forecasts_widen_to_the_climate_and_keep_its_seasons():
    shape = 96, 10, 10
    season = np.sin(np.arange(96) * 2 * np.pi / 24)[:, None, None] * (
        3 + field(0, 999, 2, 2, shape=shape)
    )
    weather = field(1, 1.5, 2, 2, shape=shape) + 0.1 * field(2, 0, 0, 0, shape=shape)
    cube = labelled(season + weather).assign_coords(
        time=pd.date_range("2015-01-01", periods=96, freq="SMS")
    )
    result = gf.fill(cube[:72], times=cube.time[72:])
    std = result.v_std.mean(["y", "x"])
    assert std[0] < 0.7 * std[-1]
    assert ((std[10:] > 0.9) & (std[10:] < 1.6)).all()  # the weather's is 1, and the cube's 2.4
    assert (result.v - season[72:])[10:].std() < 0.6
    assert (abs(result.v - cube[72:]) < 1.96 * result.v_std).mean() > 0.88


def test_a_season_that_was_never_seen_gets_a_warning_and_wider_intervals():
    with pytest.warns(UserWarning, match="1 of the chosen dates are in a season"):
        result = filler().fill(CLOUDY, times=["2020-06-22", "2020-12-01"])
    soon, later = result.v_std.mean(["y", "x"])
    assert 1.15 * soon < later < 2


def test_new_dates_have_joint_draws_also_in_tiles(monkeypatch):
    cut_in_two(monkeypatch)
    times = ["2020-06-03", "2020-06-18T00", "2020-06-18T06"]
    whole, tiled = (filler().fill(d, times=times, draws=30) for d in (CLOUDY, CLOUDY.chunk(x=14)))
    errors = ((whole.v_draws - whole.v) / whole.v_std)[:, 1:]
    assert errors.std() == pytest.approx(1, abs=0.1)
    assert (errors[:, 0] * errors[:, 1]).mean() > 0.5
    assert tiled.v_draws.chunksizes["time"] == (3,)
    assert abs(tiled.v_draws - whole.v_draws)[:, 1:].mean() < 0.2 * whole.v_std[1:].mean()


def test_a_series_is_forecast():
    days = np.arange(4 * 46) * 8
    values = np.sin(days * 2 * np.pi / 365.25) + 0.1 * np.random.default_rng(0).normal(
        size=len(days)
    )
    series = xr.DataArray(
        values, {"time": np.datetime64("2015-01-01") + days.astype("m8[D]")}, name="v"
    )
    result = gf.fill(series[:138], times=series.time[130:], draws=2, smooth=True)
    assert (result.v[:8] == series[130:138]).all()
    assert (result.v - series)[8:].std() < 0.13
    assert result.v_std[8:].values == pytest.approx(0.12, abs=0.04)


def test_a_dataset_keeps_what_does_not_lie_along_time(cloudy):
    data = xr.Dataset({"sst": cloudy, "wind": np.sin(cloudy).transpose(..., "time")})
    data["depth"], data["pass_name"] = cloudy.lat + cloudy.lon, ("time", list("abcdefgh"))
    data.coords["orbit"] = "time", np.arange(8)
    result = gf.fill(
        data, times="2D", covariates=cloudy.fillna(0).rename("model") ** 2, outliers="flag"
    )
    assert result.sizes["time"] == 6
    assert result.wind.dims == data.wind.dims
    assert result.wind.isel(time=3).notnull().sum() == 116
    assert not {"orbit", "pass_name"} & set(result.variables)
    assert (
        "unchanged: depth\n\nLeft out, with the old dates: pass_name" in result.attrs["gpfda_model"]
    )


def test_a_repeated_time_gives_each_sites_first_reading(cloudy):
    data = cloudy.assign_coords(time=cloudy.time[[0, 0, 2, 3, 4, 5, 6, 7]])
    with pytest.warns(UserWarning, match="repeat a time"):
        result = gf.fill(data, times=data.time[:1])
    np.testing.assert_array_equal(
        result.sst[0].where(~result.sst_filled[0]), data[0].fillna(data[1].values)
    )


def axis(values, **attrs):
    return xr.DataArray(values, dims="time", name="time", attrs=attrs)


NOLEAP = xr.date_range("2000-02-27", periods=4, calendar="noleap", use_cftime=True).values
HOURS = {"units": "hours since 2000-02-27 06:00", "calendar": "noleap", "bounds": "time_bnds"}
DATES = pd.to_datetime(["2020-01-15 10:30", "2020-03-02 10:31"]).values


@pytest.mark.parametrize(
    ("time", "times", "expected"),
    [
        (axis(DATES), "30D", pd.to_datetime(["2020-01-15 10:30", "2020-02-14 10:30"])),
        (
            axis(DATES[::-1]),
            pd.Timedelta(days=40),
            pd.to_datetime(["2020-01-15 10:30", "2020-02-24 10:30"]),
        ),
        (
            axis(DATES),
            pd.DatetimeIndex(["2021-01-01 01:00"], tz="CET"),
            pd.to_datetime(["2021-01-01"]),
        ),
        (axis(DATES), [pd.Timestamp("2021-01-01").date()], pd.to_datetime(["2021-01-01"])),
        (axis(["2020-01-01", "2020-01-04"]), "2D", pd.to_datetime(["2020-01-01", "2020-01-03"])),
        (axis(NOLEAP), "2D", NOLEAP[::2]),
        (axis(NOLEAP), ["2000-03-01"], NOLEAP[[2]]),
        (axis(NOLEAP), NOLEAP[1:], NOLEAP[1:]),
        (axis([0, 48], **HOURS), "990min", [0, 16.5, 33]),
        (axis([0, 48], **HOURS), np.array(["2000-03-01"], "M8[ns]"), [42]),
        (axis([0, 48], **HOURS), [7.5], [7.5]),
        (axis([0, 3], units="days"), "36h", [0, 1.5, 3]),
        (axis(pd.to_timedelta([0, 2], "D").values), "1D", pd.to_timedelta([0, 1, 2], "D")),
        (axis([1, 2]), np.arange(3) / 2, [0, 0.5, 1]),
    ],
)
def test_dates_are_of_the_kind_that_the_data_have(time, times, expected):
    found = chosen_dates(times, time)[0]
    np.testing.assert_array_equal(found, np.asarray(expected))
    assert found.attrs == {key: value for key, value in time.attrs.items() if key != "bounds"}


def test_a_date_that_differs_by_rounding_is_the_datas_own():
    assert chosen_dates([0.1 + 0.2, 0.35], axis([0.1, 0.2, 0.3]))[1].tolist() == [0.3, 0.35]


@pytest.mark.parametrize(
    ("times", "words"),
    [
        ("fortnightly", "cannot be read.*Invalid frequency"),
        ("-1D", "must be positive"),
        ("1ms", "1,296,000,000 dates"),
        ("YS", "gives no dates"),
        ([], "gives no dates"),
        ([1, 2], "they are numbers"),
        (["2020-06-01", None], "a missing date"),
        (["06/02/2020"], "cannot be read"),
        (["2020-06-01", "2020-06-01"], "twice"),
        ([["2020-06-01"]], "2 dimensions"),
    ],
)
def test_bad_dates_are_refused_before_the_fit(no_fit, times, words):
    with pytest.raises(ValueError, match=words):
        gf.fill(CLOUDY, times=times)


def test_data_that_cannot_give_other_dates_are_refused(no_fit, monkeypatch):
    with pytest.raises(ValueError, match="at least two dates"):
        gf.fill(CLOUDY[0], times="1D")
    with pytest.raises(ValueError, match="no unit of time"):
        gf.fill(CLOUDY.assign_coords(time=range(16)), times="1D")
    with pytest.raises(ValueError, match="no calendar"):
        gf.fill(CLOUDY.assign_coords(time=axis(range(16), units="days")), times="MS")
    monkeypatch.setattr(memory, "capacity", lambda device: 1e9)
    with pytest.raises(MemoryError, match=r"on 21,601 dates needs.*fewer dates"):
        gf.fill(CLOUDY, times="1min")


def test_a_series_on_new_dates_is_as_if_those_were_its_gaps():
    days = np.delete(np.arange(0, 300, 5), slice(25, 35))
    values = np.sin(days / 30) + 0.2 * np.random.default_rng(0).normal(size=len(days))
    series = xr.DataArray(
        values, {"time": np.datetime64("2020-01-01") + days.astype("m8[D]")}, name="v"
    )
    result = gf.fill(series, times="1D", smooth=True)
    std, gappy = result.v_smooth_std.values, gf.fill(series.reindex(time=result.time), smooth=True)
    assert np.abs(np.diff(np.log(std[:120]))).max() < 0.15
    assert std[147] > 2 * std[60]
    assert (abs(result.v_smooth - gappy.v_smooth) < std).all()
    assert np.median(std / gappy.v_smooth_std) == pytest.approx(1, abs=0.15)


def test_the_std_does_not_alternate_in_a_long_outage():
    cube = labelled(field(0, 3, 2, 2, shape=(60, 6, 6)))
    cube[25:37] = np.nan
    std = gf.fill(cube, times="12h").v_std.mean(["y", "x"])[54:70]
    assert abs(np.log(std).diff("time", 2)).max() < 0.2


def test_a_forecast_from_three_dates_allows_for_other_weather():
    record = CLOUDY[:3, :12, :12]
    assert gf.fill(record, times="2020-06-14").v_std.mean() > record.std()
