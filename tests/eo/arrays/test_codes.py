"""Codes for gaps: declared ones are honoured, and undeclared ones are found."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import gpfda_torch as gf
from gpfda_torch.eo.arrays.codes import find_codes
from tests.eo.files.formats.running import fits  # noqa: F401
from tests.eo.tables import cube_of

rng = np.random.default_rng(0)
t, y, x = np.ogrid[:12, :24, :24]
FIELD = 0.5 + 0.2 * np.sin(t / 3) + 0.1 * np.sin(x / 5) * np.cos(y / 6)
FIELD = (FIELD + rng.normal(0, 0.01, FIELD.shape)).ravel()
RAIN = np.where(rng.random(5000) < 0.7, 0, rng.gamma(0.7, 8, 5000))

CODED = {
    "kelvin": (280 + 30 * FIELD, [0]),
    "reflectance": ((1e4 * FIELD).round(), [0, 65535]),
    "leaf area": ((60 * FIELD).round(), [250, 253, 254, 255]),
    "snow": ((100 * FIELD).round(), [250]),
    "rain": ((RAIN / 25.4).round(2), [99.99]),
    "both sides": (30 * FIELD, [-9999, -99.9, 999.9, 1e20]),
    "wild values too": (np.r_[30 * FIELD, 500, -97, 4e4], [-99.9]),
    "a short series": (FIELD[::500], [-999]),
    "oktas": (rng.integers(0, 4, 500), [-9999]),
}
CLEAN = {
    "rain": RAIN,
    "tipping bucket": (RAIN / 0.2).round() * 0.2,
    "rain from 1 mm": np.where(RAIN < 1, 0, RAIN),
    "radar steps": np.where(RAIN > 0.1, 10 ** ((8 * np.log10(RAIN + 1e-9)).round() / 8), 0),
    "rare rain": np.r_[np.zeros(5000), 0.2, 0.2, 0.4, 1.2, 3, 3, 11],
    "ice from 15%": np.r_[np.zeros(3000), (100 * rng.beta(3, 0.6, 3000)).clip(min=15)],
    "half the detection limit": np.where((v := rng.lognormal(0, 1, 5000)) < 1, 0.5, v),
    "saturated": np.minimum(rng.pareto(1.5, 5000), 100),
    "rescaled counts": 95 * rng.poisson(3, 500) + rng.integers(0, 3, 500),
    "resampled": np.repeat(np.r_[FIELD[::9], 1.4], 9),
    "two values": rng.choice([0, 255], 500),
    "classes": rng.choice([10, 20, 30, 40, 50, 60, 80, 90, 95, 200], 500),
    "a rounded lake": np.r_[(20 + 40 * FIELD).round(), rng.integers(3, 7, 300)],
}


@pytest.mark.parametrize("share", [0.02, 4])
@pytest.mark.parametrize(("values", "codes"), CODED.values(), ids=CODED)
def test_codes_are_found(values, codes, share):
    count = max(int(share * len(values)), 3)
    found = find_codes(np.r_[values, np.repeat(codes, count), np.nan].astype("f4"))
    assert found == {float(np.float32(code)): count for code in codes}


@pytest.mark.parametrize("values", CLEAN.values(), ids=CLEAN)
def test_readings_are_not_codes(values):
    assert find_codes(values.astype(float)) == {}


def test_a_value_on_a_bound_is_not_a_code():
    assert find_codes(np.r_[280 + FIELD, np.full(50, 0.1)].astype("f4"), (0.1, np.inf)) == {}


@pytest.mark.parametrize("attrs", [{"nodata": 0}, {"nodatavals": (0.0, None)}, {"nodata": "0"}])
@pytest.mark.usefixtures("fits")
def test_nodata_marks_gaps_and_is_not_passed_on(cloudy, attrs):
    result = gf.fill((100 * cloudy).fillna(0).astype("u2").assign_attrs(attrs), outliers="trust")
    assert_array_equal(result.sst_filled, gf.fill(cloudy).sst_filled)
    assert not attrs.keys() & result.sst.attrs.keys()


def test_nodata_is_in_the_stored_units(cloudy):
    stored = (100 * cloudy).fillna(0).astype("u2")
    stored.attrs = {"nodata": 0, "scale_factor": np.float32(0.01), "add_offset": np.float32(-0.2)}
    decoded = xr.decode_cf(stored.to_dataset()).sst
    assert_array_equal(np.isnan(cube_of(decoded).values), np.isnan(cube_of(cloudy).values))


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.usefixtures("fits")
def test_missing_codes_survive_single_precision(cloudy, dtype):
    coded = cloudy.fillna(13.37).astype(dtype)
    assert_array_equal(gf.fill(coded, missing=[7, 13.37]).sst_filled, gf.fill(cloudy).sst_filled)


@pytest.mark.parametrize("chunk", [lambda d: d, lambda d: d.chunk(lat=5)], ids=["memory", "tiles"])
@pytest.mark.usefixtures("fits")
def test_undeclared_codes_become_gaps_before_the_bounds_are_checked(cloudy, chunk):
    count = int(cloudy.isnull().sum())
    with pytest.warns(UserWarning, match=rf"-99.9 \({count} cells\).*missing=") as caught:
        result = gf.fill(chunk(cloudy.fillna(-99.9)), bounds=(0, None))
    assert len(caught) == 1
    assert "gap codes    -99.9" in result.gpfda_model
    xr.testing.assert_equal(result, gf.fill(cloudy, bounds=(0, None)))
    assert not gf.fill(chunk(cloudy.fillna(-99.9)), outliers="trust").sst_filled.any()


def test_a_saved_filler_remembers_codes_and_finds_new_ones(cloudy, tmp_path):
    with pytest.warns(UserWarning, match="-99.9"):
        gf.Filler(missing=[5]).fit(cloudy.fillna(-99.9)).save(tmp_path / "model.gpfda")
    filler, other = gf.load(tmp_path / "model.gpfda"), cloudy.fillna(999)
    other[0, 9, 9], other[1, 9, 9] = -99.9, 5
    with pytest.warns(UserWarning, match=r"-99.9 \(1 cell\) and 999"):
        result = filler.fill(other)
    assert "these data   gap codes -99.9" in result.gpfda_model
    assert 8 < result.sst.min() < result.sst.max() < 20
