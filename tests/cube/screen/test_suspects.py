"""Which readings are suspected, before any fit."""

import numpy as np
import pytest

from gpfda_torch.cube.core.tables import as_curves
from gpfda_torch.cube.screen.hints import Hints
from gpfda_torch.cube.screen.suspects import Screen, doubted_readings, suspect
from tests.cube.screen import scenes
from tests.cube.screen.scenes import CLEAN, CLOUD, SITES, TIMES, patches, spoiled


def doubted(values, sites=SITES, times=TIMES, **hints):
    return doubted_readings(sites, times, values, False, Hints(**hints))


def test_clean_data_are_left_alone():
    assert not doubted(CLEAN).any()


@pytest.mark.parametrize("name", scenes.EXTREMES)
def test_real_extremes_are_kept(name):
    assert not doubted(CLEAN + scenes.EXTREMES[name]).any()


def test_storms_over_dry_ground_are_kept():
    assert not doubted(
        np.where(CLOUD, np.nan, np.expm1(2 * scenes.smooth(7, 0, 2, 2) - 1).clip(0))
    ).any()


@pytest.mark.parametrize("size", [8, 100, 1e30])
@pytest.mark.parametrize("part", ["cube", "image", "series", "stations"])
def test_wild_values_are_found_exactly(size, part):
    rng = np.random.default_rng(0)
    sites, times, values = SITES, TIMES, CLEAN.copy()
    if part == "image":
        times, values = TIMES[:1], values[:1]
    elif part != "cube":
        sites, times = rng.random((1 if part == "series" else 20, 2)), np.arange(600.0)
        values = np.sin(times[:, None] / 9 + sites[:, 0]) + 0.1 * rng.normal(size=(600, len(sites)))
    cells = np.flatnonzero(np.isfinite(values))[37::101][:5]
    values.flat[cells] += size * np.array([1, -1, 1.3, -1.7, 2])
    assert np.flatnonzero(doubted(values, sites, times)).tolist() == cells.tolist()


def test_a_stripe_of_wild_values_does_not_vouch_for_itself():
    bad = (scenes.ROW == 7) & (scenes.DATE % 2 == 0) & ~CLOUD
    np.testing.assert_array_equal(doubted(spoiled(bad, 1000)), bad)


@pytest.mark.parametrize(("where", "size"), [("rims", -3), ("rims", 1.5), ("anywhere", -3)])
def test_one_sided_patches_are_found(where, size):
    bad = patches(where=where)
    found = doubted(spoiled(bad, size))
    assert found[bad].mean() > 0.9
    assert bad[found].mean() > 0.8


def test_cloud_and_shadow_are_found_together():
    low, high = patches(), patches(8) & ~patches()
    found = doubted(spoiled(low * 1.0 - high, -3))
    assert min(found[low].mean(), found[high].mean(), (low | high)[found].mean()) > 0.85


def test_units_do_not_matter():
    values = spoiled(patches(), -3)
    assert (doubted(values) != doubted(1e-9 * values + 1e-3)).sum() <= 2


def test_trust_doubts_nothing():
    assert not doubted(spoiled(patches(), -1000), trust=True).any()


def test_a_tile_keeps_to_the_evidence_of_the_whole():
    bad = patches()
    values, tile = spoiled(bad, -3), SITES[:, 0] < 12
    whole = suspect(SITES, TIMES, as_curves(values, "cpu"), Hints(), Screen()).screen
    assert whole.biases[0].mean == pytest.approx(-3, rel=0.1)
    data = SITES[tile], TIMES, as_curves(values[:, tile], "cpu"), Hints(tile=True)
    assert suspect(*data, whole).doubted.T.numpy()[bad[:, tile]].mean() > 0.85
    assert not len(suspect(*data, Screen()).cells)


def test_the_best_class_is_found_whatever_its_number_and_classes_like_it_join_it():
    bad, alike = patches(), scenes.smooth(9, 0, 2, 2) > 0
    for numbers in ([0, 1, 2], [5, 4, 0]):
        quality = np.array(numbers, float)[np.where(bad, 2, alike)]
        found = doubted(spoiled(bad, -1), quality=quality, classes=True, trust=True)
        np.testing.assert_array_equal(found, bad)


def test_a_useless_score_marks_nothing():
    assert not doubted(CLEAN, quality=np.random.default_rng(0).random(CLEAN.shape)).any()


def test_a_few_showers_in_a_dry_record_are_kept():
    values = 0 * CLEAN
    values.flat[np.flatnonzero(~CLOUD)[::3000]] = 12.5
    assert not doubted(values).any()
