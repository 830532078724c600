"""Covariates of each kind help where they should, and do no harm where they cannot."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from gpfda_torch.cube import training
from gpfda_torch.cube.core.covariate import Covariate
from gpfda_torch.cube.covariates.encoding import Encoding
from gpfda_torch.cube.covariates.fitted import Covariates
from gpfda_torch.cube.model import CubeModel
from gpfda_torch.cube.screen.hints import Hints
from gpfda_torch.cube.screen.surroundings import Surroundings
from gpfda_torch.metrics import score
from tests.cube.screen.scenes import CLEAN, CLOUD, DATE, SITES, TIMES, TRUTH, smooth

# It shares the truth's weather and fine detail, in other units and with its own noise.
RELATED = 300 - 20 * (
    TRUTH - smooth(0, 99, 3, 3) + 0.04 * smooth(20, 0, 0, 0) + smooth(21, 99, 2, 2)
)


@pytest.fixture(scope="module", autouse=True)
def _shorter_fits():
    with pytest.MonkeyPatch.context() as patch:
        for name, steps in {"_GROUPS": 50, "_RIVAL_GROUPS": 5, "_MINOR_GROUPS": 5}.items():
            patch.setattr(training, name, steps)
        yield


def fit(*covariates, data=(SITES, TIMES, CLEAN), **options):
    return CubeModel().fit(*data, reusable=False, hints=Hints(covariates=covariates), **options)


def scores(model, *covariates, data=(SITES, TIMES, CLEAN), truth=TRUTH, where=True):
    cells = np.isnan(data[2]) & where
    mean, std = model.apply(*data, cells, covariates=covariates)
    return score(truth[cells], mean[cells], std[cells])


@pytest.fixture(scope="module")
def alone(_shorter_fits):
    return fit()


@pytest.fixture(scope="module")
def joint(_shorter_fits):
    return fit(Covariate("related", RELATED))


def test_a_related_variable_cuts_the_error_with_honest_intervals(alone, joint):
    found = scores(joint, Covariate("related", RELATED))
    assert found["rmse"] < 0.7 * scores(alone)["rmse"]
    assert 0.92 < found["coverage"] < 0.98
    assert "related: alone, it cuts the error by" in joint.summary()


def test_where_the_covariate_has_a_gap_too_nothing_changes(alone, joint):
    both = DATE % 2 == 0
    gappy = Covariate("related", np.where(both & CLOUD, np.nan, RELATED))
    # Only the floor of the std differs.
    assert scores(joint, gappy, where=both) == pytest.approx(scores(alone, where=both), rel=4e-3)
    assert scores(joint, gappy, where=~both)["rmse"] < 0.8 * scores(alone, where=~both)["rmse"]


def test_a_close_covariate_that_is_seldom_in_the_gaps_leaves_a_weaker_one_its_weight(alone):
    seldom = ~CLOUD | (DATE % 7 == 0)
    close = Covariate("close", np.where(seldom, RELATED, np.nan))
    weaker = Covariate("weaker", RELATED + 1.2 * smooth(22, 0, 0, 0))
    model = fit(close, weaker)
    found, without = (
        scores(model, close, weaker, where=~seldom),
        scores(fit(weaker), weaker, where=~seldom),
    )
    assert found["rmse"] < 1.05 * without["rmse"] < 0.9 * scores(alone, where=~seldom)["rmse"]
    assert found["coverage"] > 0.92
    assert scores(model, close, weaker, where=seldom)["rmse"] < 0.9 * found["rmse"]


def test_wild_values_of_a_covariate_are_not_copied(joint):
    wild = RELATED.copy()
    wild.flat[np.flatnonzero(CLOUD)[::500]] = -9e5
    clean = scores(joint, Covariate("related", RELATED))["rmse"]
    assert scores(joint, Covariate("related", wild))["rmse"] < 1.05 * clean


def test_tiles_some_dates_and_new_dates_keep_the_gain(alone, joint):
    tile, dates = SITES[:, 0] < 25, slice(2, None)
    for times in (TIMES, TIMES + 100):
        data, truth = (SITES[tile], times[dates], CLEAN[dates, tile]), TRUTH[dates, tile]
        found = scores(joint, Covariate("related", RELATED[dates, tile]), data=data, truth=truth)
        assert found["rmse"] < 0.75 * scores(alone, data=data, truth=truth)["rmse"]


def test_a_covariate_that_was_used_cannot_be_left_out(joint):
    with pytest.raises(ValueError, match="fitted with 'related'"):
        scores(joint)


def test_useless_covariates_change_nothing(alone):
    rng = np.random.default_rng(0)
    useless = (
        Covariate("noise", rng.normal(size=TRUTH.shape)),
        Covariate("constant", np.full(TRUTH.shape, 3.0)),
        Covariate("empty", np.full(TRUTH.shape, np.nan)),
        Covariate("same clouds", 2 * CLEAN),
        Covariate("map", rng.normal(size=(1, len(SITES)))),
        Covariate("classes", rng.integers(5, size=(1, len(SITES))).astype(float), True),
        Covariate("series", rng.normal(size=(len(TIMES), 1))),
    )
    model = fit(*useless)
    assert scores(model, *useless) == scores(alone)
    report = model.summary()
    assert report.count("no help") == 4
    assert report.count("left out, as it is constant or empty") == 2
    assert "same clouds: left out, as it is seldom or never seen in the gaps" in report


def test_the_report_says_which_were_crowded_out():
    rng = np.random.default_rng(0)
    cubes = [Covariate(f"cube {k}", rng.normal(size=TRUTH.shape)) for k in range(5)]
    maps = [Covariate(f"map {k}", rng.normal(size=(1, len(SITES)))) for k in range(5)]
    surroundings = Surroundings(SITES, TIMES, torch.device("cpu"))
    left_out = Covariates.chosen(cubes + maps, surroundings, torch.tensor(CLEAN.T))[1]
    assert sorted(left_out.values()) == ["4 others explain more", "only 4 maps are tried"]


def test_the_report_says_if_only_sites_without_a_history_gain(joint):
    found = replace(joint.covariates_, corrections=(None, joint.covariates_.corrections[0]))
    report = found.describe([Covariate("related", RELATED)], [], {})
    assert report.count("only at sites without a history") == 2


@pytest.mark.parametrize("values", [RELATED - 1e4, RELATED * 100], ids=["shifted", "scaled"])
def test_a_covariate_in_other_units_is_ignored_with_a_warning(alone, joint, values):
    given = Covariate("related", values)
    assert scores(joint, given) == pytest.approx(scores(alone), rel=4e-3)
    screened = joint.screen(
        SITES, TIMES[1:], CLEAN[1:], Hints(covariates=(Covariate("related", values[1:]),))
    )
    assert "'related' lie far outside" in screened.warning


@pytest.mark.parametrize("n_seen", [0, 20])
def test_a_band_under_the_same_clouds_does_not_mislead_an_image(n_seen):
    data = {"data": (SITES, TIMES[:1], CLEAN[:1])}
    band = 2 * CLEAN[:1]
    cells = np.flatnonzero(CLOUD[0])[:n_seen]
    band[0, cells] = 2 * TRUTH[0, cells]
    given = Covariate("band", band)
    found = scores(fit(given, **data), given, truth=TRUTH[:1], **data)
    expected = scores(fit(**data), truth=TRUTH[:1], **data)
    assert found["coverage"] > expected["coverage"] - 0.03
    assert found["rmse"] < 1.01 * expected["rmse"]


def test_copies_of_a_covariate_are_left_out(joint):
    given = Covariate("related", RELATED), Covariate("copy", 1 - 3 * RELATED)
    model = fit(*given)
    assert len(model.covariates_.cubes) == 1
    assert scores(model, *given)["rmse"] == pytest.approx(scores(joint, given[0])["rmse"], rel=0.01)


@pytest.mark.parametrize("classes", [False, True])
def test_a_map_fills_an_image(classes):
    terrain = np.random.default_rng(1).integers(4, size=(1, len(SITES))).astype(float)
    truth = TRUTH[:1] + (np.array([0, 2, -1, 0.5])[terrain.astype(int)] if classes else terrain)
    data = {"data": (SITES, TIMES[:1], np.where(CLOUD[:1], np.nan, truth))}
    terrain[0, ::50] = np.nan
    given = Covariate("terrain", terrain, classes)
    found = scores(fit(given, **data), given, truth=truth, **data)
    assert found["rmse"] < 0.7 * scores(fit(**data), truth=truth, **data)["rmse"]


def test_the_effect_of_a_map_may_change_with_the_date():
    rng = np.random.default_rng(2)
    terrain = rng.normal(size=(1, len(SITES)))
    truth = TRUTH + 0.5 * rng.normal(size=(len(TIMES), 1)) * terrain
    data, given = (
        {"data": (SITES, TIMES[:3], np.where(CLOUD, np.nan, truth)[:3])},
        Covariate("terrain", terrain),
    )
    found = scores(fit(given, **data), given, truth=truth[:3], **data)
    assert found["rmse"] < 0.9 * scores(fit(**data), truth=truth[:3], **data)["rmse"]


def test_elevation_is_a_coordinate_at_stations_never_seen():
    rng = np.random.default_rng(3)
    sites, height = rng.random((70, 2)), rng.gamma(2, 400, (1, 70))
    truth = (
        np.sin(3 * sites[:, 0] + TIMES[:, None])
        - height / 150
        + 0.2 * rng.normal(size=(len(TIMES), 70))
    )
    data, given = (
        {"data": (sites, TIMES, np.where(np.arange(70) < 12, np.nan, truth))},
        Covariate("height", height),
    )
    model = fit(given, **data)
    assert "height: a coordinate of likeness" in model.summary()
    assert (
        scores(model, given, truth=truth, **data)["rmse"]
        < 0.3 * scores(fit(**data), truth=truth, **data)["rmse"]
    )


@pytest.mark.parametrize("n_sites", [1, 30])
def test_a_series_gives_the_level_of_empty_dates(n_sites):
    rng = np.random.default_rng(4)
    times, driver = np.arange(120.0), rng.normal(size=(120, 1))
    truth = 5 + 2 * driver + np.sin(times / 9)[:, None] + 0.2 * rng.normal(size=(120, n_sites))
    values = np.where(rng.random((120, 1)) < 0.2, np.nan, truth)
    data, given = {"data": (SITES[:n_sites], times, values)}, Covariate("driver", driver)
    model = fit(given, **data)
    found = scores(model, given, truth=truth, **data)
    assert found["rmse"] < 0.3 * scores(fit(**data), truth=truth, **data)["rmse"]
    assert found["coverage"] > 0.9
    assert "driver: informs the means of empty dates" in model.summary()


def test_new_classes_are_warned_of():
    encoding = Encoding("biome", "map", 0.0, 1.0, np.array([[1.0, 2.0], [-1.0, 1.0]]))
    found = Covariates((encoding,), {"biome": 1.0})
    old, new = (Covariate("biome", np.array([[1, k, np.nan]]), True) for k in (2, 3))
    assert not found.warning([old])
    assert "50% of 'biome' is in classes" in found.warning([new])


def test_a_useless_covariate_does_not_narrow_an_empty_date():
    rng = np.random.default_rng(4)
    times, driver = np.arange(120.0), rng.normal(size=(120, 1))
    truth = 2 * driver + 0.2 * rng.normal(size=(120, 1)) + 0.2 * rng.normal(size=(120, 30))
    values = np.where(times[:, None] % 10 == 5, np.nan, truth)
    driver[5::20] = np.nan
    # Its date means hardly vary, so by chance they get a large coefficient.
    noise = rng.normal(size=truth.shape)
    noise -= 0.999 * noise.mean(axis=1, keepdims=True)
    data = SITES[:30], times, values
    given = Covariate("driver", driver), Covariate("noise", noise)
    model = fit(*given, data=data)
    std = model.apply(*data, np.isnan(values), covariates=given)[1]
    assert std[5::20].mean() > 2 * std[15::20].mean()
    assert "noise: no help" in model.summary()


def test_a_sibling_starts_from_another_variable(alone, monkeypatch):
    monkeypatch.setattr(training, "_SIBLING_GROUPS", 10)
    monkeypatch.setattr(training, "_GROUPS", None)
    other = SITES, TIMES, 7 - 100 * CLEAN
    found = scores(fit(data=other, sibling=alone), data=other, truth=7 - 100 * TRUTH)
    assert found["rmse"] == pytest.approx(100 * scores(alone)["rmse"], rel=0.05)
