"""Several variables at once, and covariates."""

from typing import ClassVar

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import gpfda_torch as gf
from gpfda_torch.cube.screen.hints import Screened

both_ways = pytest.mark.parametrize(
    "chunk", [lambda d: d, lambda d: d.chunk(lat=4, time=3)], ids=["memory", "tiles"]
)


class Recorder:
    """Fills every gap with 1, and records the values, covariates and sibling of each call."""

    noise_std_, halo_, warning_, error_variance_ = 0.5, 2, "", 0.0
    calls: ClassVar[list] = []

    def __init__(self, **settings):
        pass

    def fit(self, sites, times, values, *args, hints, sibling=None):
        self.calls.append((values, {c.name: c for c in hints.covariates}, sibling))

    def knows(self, times):
        return True

    def screen(self, sites, times, values, hints):
        return Screened(values, None, np.zeros(values.shape, dtype=bool))

    def apply(self, sites, times, values, gaps, excess, covariates=()):
        self.calls.append((values, {c.name: c for c in covariates}, None))
        return np.where(gaps, 1.0, np.nan), np.where(gaps, 2.0, np.nan)

    def summary(self):
        return "A constant"


@pytest.fixture
def calls(monkeypatch):
    monkeypatch.setattr("gpfda_torch.eo.arrays.level_model.CubeModel", Recorder)
    monkeypatch.setattr(Recorder, "calls", [])
    monkeypatch.setattr("gpfda_torch.eo.dask.chunked._MIN_TILE_SIDE", 3)
    monkeypatch.setattr("gpfda_torch.eo.dask.sampling._SAMPLE_CELLS", 500)
    monkeypatch.setattr("gpfda_torch.eo.dask.sampling._SAMPLE_SITES", (32, 64))
    monkeypatch.setattr("gpfda_torch.eo.dask.sampling._MIN_REGION_SITES", 16)
    return Recorder.calls


def assert_same_where_seen(found, values):
    seen = ~np.isnan(values)
    assert_allclose(np.broadcast_to(found, values.shape)[seen], values[seen], rtol=1e-5)


@pytest.fixture(scope="module")
def pair():
    """The truth of `a`, and a dataset in which a rough `b` is seen in most of its gaps."""
    rng, (t, y, x) = np.random.default_rng(0), np.indices((8, 16, 16))
    rough = rng.normal(size=t.shape)
    coords = {"time": np.arange(8), "y": np.arange(16), "x": np.arange(16)}
    a = xr.DataArray(np.sin(x / 4 + t) + rough + 0.1 * rng.normal(size=t.shape), coords)
    b = a.copy(data=50 + 10 * (np.cos(y / 5) + rough))
    clouds = np.sin(x / 2 + 2 * t) * np.cos(y / 3 - t**2) > 0.4
    return a, xr.Dataset({"a": a.where(~clouds), "b": b.where(rng.random(t.shape) > 0.05)})


def test_a_correlated_variable_lowers_the_error_in_memory_and_in_tiles(pair, monkeypatch, tmp_path):
    monkeypatch.setattr("gpfda_torch.eo.dask.chunked._MIN_TILE_SIDE", 8)
    monkeypatch.setattr("gpfda_torch.cube.model._HALO_LIMITS", (4, 4))
    truth, data = pair
    gaps = data.a.isnull().values

    def scores(result):
        return gf.metrics.score(*(v.values[gaps] for v in (truth, result.a, result.a_std)))

    alone, filler = scores(gf.fill(data.a))["rmse"], gf.Filler().fit(data)
    filler.save(tmp_path / "model.gpfda")
    joint, loaded = filler.fill(data), gf.load(tmp_path / "model.gpfda")
    xr.testing.assert_identical(loaded.fill(data), joint)
    tiled = loaded.fill(data.chunk(x=8))
    assert "2 tiles" in tiled.gpfda_model
    later = loaded.fill(data.assign_coords(time=data.time + 20).chunk(x=8))
    for result in (joint, tiled.compute(), later.compute(), gf.fill(data.a, covariates=data)):
        assert scores(result)["rmse"] < 0.6 * alone
        assert scores(result)["coverage"] > 0.88


def test_constant_duplicated_and_empty_variables_break_nothing(cloudy):
    data = xr.Dataset({"flat": cloudy * 0 + 3, "a": cloudy, "b": cloudy, "none": cloudy * np.nan})
    with pytest.warns(UserWarning, match="variable 'none' has no observations"):
        result = gf.fill(data)
    assert result.none.isnull().all()
    assert not result.none_filled.any()
    assert_array_equal(result.flat.values[result.flat_filled], 3)
    assert_array_equal(result.b_filled, result.a_filled)
    assert float(abs(result.a - result.b).mean()) < 0.1


@both_ways
def test_what_is_not_a_cube_of_numbers_is_passed_through(cloudy, chunk, calls):
    data = xr.Dataset(
        {
            "crs": 0,
            "sst": cloudy.assign_attrs(grid_mapping="crs"),
            "depth": cloudy[0].drop_vars("time"),
            "cloud": cloudy.isnull().astype("i1").assign_attrs(flag_values=[0, 1]),
            "chl": cloudy / 10,
            "sensor": ("time", list("abababab")),
            "tide": ("time", np.arange(8.0)),
            "lat_bnds": (("lat", "nv"), np.zeros((10, 2))),
        },
        {"nv": [0, 1]},
        {"title": "A sea"},
    )
    data.lat.attrs["bounds"] = "lat_bnds"
    result = gf.fill(chunk(data), transform={"chl": "log"}).compute()
    added = {"sst_std", "sst_filled", "chl_std", "chl_filled", "chl_lower", "chl_upper"}
    assert set(result) == set(data) | added
    kept = ["crs", "depth", "cloud", "sensor", "tide", "lat_bnds"]
    xr.testing.assert_identical(
        result[kept].drop_attrs(deep=False), data[kept].drop_attrs(deep=False)
    )
    assert result.title == "A sea"
    assert result.gpfda_model.startswith("sst: A constant")
    assert "\n\nchl: A constant" in result.gpfda_model
    assert {name for _, given, _ in calls for name in given} == {"sst", "chl"}


@both_ways
def test_other_variables_come_on_their_scale_without_codes(cloudy, truth, chunk, calls):
    wind = truth.assign_attrs(standard_name="wind_from_direction", units="degree")
    chl = np.exp(truth / 10).where((truth.lon < -65) & (truth.time > truth.time[0]), -999).T
    data = xr.Dataset({"sst": cloudy, "chl": chl, "wind": wind})
    with pytest.warns(UserWarning, match="chl: The data.* hold -999"):
        result = gf.fill(chunk(data), transform={"chl": "log"}).compute()
    of_sst = [call for call in calls if "sst" not in call[1]]
    assert len(of_sst) > 1
    for values, given, _ in of_sst:
        known = np.where(np.isnan(given["chl"].values), np.nan, values)
        assert_same_where_seen(10 * given["chl"].values, known)
        assert_same_where_seen(given["wind (sine)"].values, np.sin(np.radians(values)))
    # Each is wanted wherever another was observed.
    assert result.sst.notnull().all()
    assert result.chl.notnull().all()


@both_ways
@pytest.mark.filterwarnings("ignore:.*repeat a time")
def test_covariates_stay_with_their_cells_and_keep_their_shapes(cloudy, chunk, calls):
    days = xr.DataArray(np.arange(8.0), {"time": cloudy.time}, name="day")
    place = (cloudy.lat * 7 + cloudy.lon).rename("place")
    whole = xr.concat([days + place, days + place + 5], "depth").rename("whole")
    data = whole.where(cloudy.notnull()).isel(time=[3, 0, 1, 1, 2, 4, 7]).rename("sst")
    offset = xr.DataArray([0, 5], dims="depth", name="offset")
    biome = xr.where(cloudy.lat > 42, "north", "south").rename("biome")
    others = [days, place.T[::-1], chunk(whole).to_dataset(), offset, biome]
    assert list(gf.fill(chunk(data), covariates=others).compute()) == [
        "sst",
        "sst_std",
        "sst_filled",
    ]
    for values, given, _ in calls:
        tables = {name: covariate.values for name, covariate in given.items()}
        assert tables["day"].shape == (6, 1)
        assert tables["place"].shape == tables["biome"].shape == (1, values.shape[1])
        assert [name for name in given if given[name].classes] == ["biome"]
        assert_same_where_seen(tables["whole"], values)
        assert_same_where_seen(tables["day"] + tables["place"] + tables["offset"], values)


def test_stations_in_tiles_keep_their_covariates(stations, calls, monkeypatch):
    monkeypatch.setattr("gpfda_torch.eo.dask.chunked._MIN_TILE_STATIONS", 8)
    height = stations.lat.rename("height")
    data = xr.Dataset({"a": stations, "b": stations + height})
    result = gf.fill(data.chunk(station=10), covariates=height[::-1]).compute()
    assert "4 tiles" in result.gpfda_model
    assert_array_equal(result.b.where(data.b.notnull()), data.b)
    for values, given, _ in (call for call in calls if "b" in call[1]):
        assert_same_where_seen(given["b"].values - given["height"].values, values)


def test_a_variable_without_levels_informs_each_level_but_not_its_domain(cloudy, truth, calls):
    deep = xr.concat([cloudy, cloudy], "depth")
    result = gf.fill(xr.Dataset({"deep": deep, "top": truth}))
    assert [list(given) for _, given, _ in calls[:3]] == [["top"], ["top"], []]
    assert result.deep[..., :2, :2].isnull().all()


def test_series_and_single_images_inform_each_other(cloudy, truth, calls):
    data = xr.Dataset({"a": cloudy, "b": truth})
    for part in (data.isel(time=0), data.isel(lat=3, lon=3, drop=True)):
        calls.clear()
        assert gf.fill(part).a.notnull().all()
        assert_same_where_seen(calls[0][1]["b"].values, calls[0][0])


def test_variables_under_the_same_clouds_share_a_start_and_their_hidden_cells(cloudy, truth, calls):
    data = xr.Dataset({"a": cloudy, "b": cloudy * 2, "c": truth, "d": cloudy * np.nan})
    with pytest.warns(UserWarning, match="d: There are too few"):
        scores = gf.validate(data, outliers="trust", covariates=cloudy.rename("e"))
    assert [list(own) for own in scores.values()] == [["rmse", "mae", "crps", "coverage"]] * 4
    assert np.isnan(scores["d"]["rmse"])
    (a, given, _), (b, _, _), _ = fits = calls[::2]
    assert [sibling is not None for *_, sibling in fits] == [False, True, False]
    assert_array_equal(np.isnan(a), np.isnan(b))
    assert_array_equal(np.isnan(a), np.isnan(given["b"].values))
    assert not np.isnan(given["c"].values).any()
    assert np.isnan(given["e"].values).sum() == cloudy.isnull().sum() < np.isnan(a).sum()


def test_a_variable_is_not_its_own_covariate_nor_filled_if_it_is_the_quality(cloudy, truth, calls):
    data = xr.Dataset({"sst": cloudy, "haze": truth})
    gf.validate(data.sst, covariates=data)
    assert list(calls[0][1]) == ["haze"]
    gf.validate(data.sst[:4], covariates=data)
    assert_array_equal(calls[-1][1]["sst"].values, calls[-1][0])
    assert "haze_std" not in gf.fill(data, quality={"sst": data.haze})


BAD = {
    r"transform= names 'c'.*\['a', 'b'\]": lambda d: (d, {"transform": {"c": "log"}}),
    "b: The data have values outside": lambda d: (d, {"bounds": {"b": (0, 1)}}),
    "needs the name 'a_std'": lambda d: (d.rename(b="a_std"), {}),
    "a: A spatial coordinate is missing": lambda d: (d.drop_vars("lon"), {}),
    "no finite values": lambda d: (d * np.nan, {}),
    "covariates must be.*not ndarray": lambda d: (d, {"covariates": d.a.values}),
    "covariate 'b'.*'time': it lacks 1 of the data's 8.*covariate.reindex_like": lambda d: (
        d.a,
        {"covariates": d.b[1:]},
    ),
    "covariate 'b'.*'lon'.*reindex_like": lambda d: (
        d.a,
        {"covariates": d.b.assign_coords(lon=d.lon + 0.1)},
    ),
    r"covariate 'b' has the dimensions \['x'\].*rename": lambda d: (
        d.a,
        {"covariates": d.b.rename(lon="x")},
    ),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_refused_before_any_fit(cloudy, message, no_fit):
    data, options = BAD[message](xr.Dataset({"a": cloudy, "b": cloudy + 1}))
    with pytest.raises(ValueError, match=message):
        gf.fill(data, **options)


def test_a_filler_needs_what_it_was_fitted_with(cloudy, truth, calls):
    data, height = xr.Dataset({"a": cloudy, "b": truth}), truth[0].rename("height")
    filler = gf.Filler().fit(data, covariates=height)
    assert (filler.variables_, filler.covariates_) == (["a", "b"], ["height"])
    assert (filler.units_, filler.levels_["a"]) == ({"a": "degC", "b": "degC"}, [{}])
    for message, given, covariates in [
        (r"variables \['a', 'b'\], but the data have \['a'\]", data[["a"]], height),
        ("are one array", data.a, height),
        (r"covariates \['height'\], but is given \[\]", data, None),
        ("'height' in the units 'degC'", data, height.assign_attrs(units="K")),
        ("b: .*units 'degC'", data.assign(b=truth.assign_attrs(units="K")), height),
    ]:
        with pytest.raises(ValueError, match=message):
            filler.fill(given, covariates=covariates)
    with pytest.warns(UserWarning, match=r"not fitted to \['c'\]"):
        filler.fill(data.assign(c=cloudy), covariates=height)


def test_the_memory_budget_allows_for_cokriging(cloudy, monkeypatch, no_fit):
    monkeypatch.setattr("gpfda_torch.eo.memory.capacity", lambda device: 600 * cloudy.size)
    with pytest.raises(MemoryError, match="960 cells"):
        gf.fill(cloudy, covariates=cloudy.lat)
