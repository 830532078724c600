"""Directions, class layers, single series and skewed variables."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import gpfda_torch as gf
from gpfda_torch.eo.arrays.directions import Circle
from tests.eo.files.formats.running import fits  # noqa: F401

WIND = {"standard_name": "wind_from_direction", "units": "degree"}


def northerly(data):
    return (20 * (data.astype(float) - 13.5) % 360).assign_attrs(WIND)


def turn(angles):
    return abs((angles + 180) % 360 - 180)


def test_directions_are_filled_on_the_circle(cloudy, truth, tmp_path):
    data = northerly(cloudy)
    gf.Filler().fit(data).save(tmp_path / "model.gpfda")
    filler = gf.load(tmp_path / "model.gpfda")
    result = filler.fill(data)
    errors = turn(result.sst - northerly(truth)).where(result.sst_filled)
    assert errors.mean() < 5
    assert 0.3 < errors.mean() / result.sst_std.where(result.sst_filled).mean() < 1.5
    assert 0 <= result.sst.min() < result.sst.max() <= 360
    assert turn(filler.fill(data.chunk()).sst - result.sst).max() < 1e-6

    signed = filler.fill(((data + 180) % 360 - 180).assign_attrs(WIND)).sst
    assert -180 <= signed.min() < 0 < signed.max() <= 180
    assert turn(signed - result.sst).max() < 1e-3


def test_directions_are_scored_the_short_way_round(cloudy):
    data = np.radians(northerly(cloudy)).assign_attrs(WIND, units="radians")
    assert gf.validate(data, outliers="trust")["rmse"] < np.radians(10)


@pytest.mark.parametrize("std", [2, 20, 60])
def test_the_std_is_that_of_a_wrapped_normal(std):
    circle = Circle(360.0)
    parts = circle.components(np.random.default_rng(0).normal(10, std, 20_000))
    found = circle.direction([p.mean() for p in parts], [p.std() for p in parts])
    assert_allclose(found, (10, std), rtol=0.1)


def test_only_directions_are_taken_for_them():
    assert Circle.of({"standard_name": "direction_of_sea_ice_velocity", "units": "degrees"})
    assert not Circle.of({"standard_name": "sea_surface_wave_directional_spread"})
    assert not Circle.of({"standard_name": "wind_from_direction standard_error"})


@pytest.mark.usefixtures("fits")
def test_directions_with_bounds_get_a_warning(cloudy):
    with pytest.warns(UserWarning, match="directions.*Leave out the transform and the bounds"):
        gf.fill(northerly(cloudy), bounds=(0, 360))


@pytest.mark.usefixtures("fits")
def test_class_layers_get_a_warning_and_lose_their_flags(cloudy):
    attrs = {"flag_values": [4, 5, 6], "flag_meanings": "vegetation soil water"}
    classes = xr.where(cloudy > 13, 4, 6).where(cloudy.notnull()).assign_attrs(attrs)
    with pytest.warns(UserWarning, match="the fills are not classes"):
        assert not attrs.keys() & gf.fill(classes.rename("scl")).scl.attrs.keys()
    with pytest.warns(UserWarning, match="251.*codes for gaps") as caught:
        gf.fill(cloudy.fillna(251).assign_attrs(flag_values=[251], flag_meanings="pole_hole"))
    assert len(caught) == 1


@pytest.mark.parametrize("chunk", [lambda d: d, lambda d: d.chunk()], ids=["memory", "chunked"])
def test_a_series_needs_no_position(cloudy, chunk):
    placed = cloudy[:, 9, 9]
    result = gf.fill(chunk(placed.drop_vars(["lon", "lat"])), error=0.01)
    assert list(result.coords) == ["time"]
    assert_allclose(result.sst, gf.fill(placed, error=0.01).sst, rtol=1e-5)


@pytest.mark.usefixtures("fits")
def test_the_report_suggests_a_logarithm(cloudy, monkeypatch):
    monkeypatch.setattr("tests.eo.files.formats.running.FILL", 2.5)
    skewed = np.exp(cloudy - 13)
    assert 'transform="log" may' in gf.fill(skewed).gpfda_model
    assert "bounds=(0, None)" in gf.fill((skewed - 0.2).clip(min=0)).gpfda_model
    assert "advice" not in gf.fill(skewed, transform="log").gpfda_model
    assert "advice" not in gf.fill(cloudy).gpfda_model
