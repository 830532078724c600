"""Bad input is refused before any fit, with its cause and a remedy."""

import numpy as np
import pytest
import xarray as xr

import gpfda_torch as gf

pytestmark = pytest.mark.usefixtures("no_fit")


def with_label(data, name, label):
    """`data` with the second value of a coordinate replaced."""
    values = data[name].values.copy()
    values[1] = label
    return data.assign_coords({name: values})


BAD_DATA = {
    "not ndarray.*Wrap": lambda d: d.values,
    r"no numbers.*\['sst'\]": lambda d: d.astype(str).to_dataset(),
    "complex.*astype": lambda d: d.astype(complex),
    "empty.*slice": lambda d: d.sel(lat=slice(44, 40)),
    "packed.*decode_cf": lambda d: d.assign_attrs(scale_factor=0.01),
    "no finite values.*Choose": lambda d: d * np.nan,
    "infinite values.*isfinite": lambda d: d.fillna(-np.inf),
    "spatial coordinate is missing.*assign_coords": lambda d: d.drop_vars("lat"),
    "'time' is missing.*assign_coords": lambda d: d.drop_vars("time"),
    "'lat' has NaN.*drop": lambda d: with_label(d, "lat", np.nan),
    "'time' has NaN, NaT.*drop": lambda d: with_label(d, "time", np.datetime64("NaT")),
    "'lon' has duplicated.*drop_duplicates": lambda d: with_label(d, "lon", -70),
    "'lon' holds.*astype": lambda d: d.assign_coords(lon=d.lon.astype(str)),
    "neither dates nor numbers.*to_datetime": lambda d: d.assign_coords(time=list("abcdefgh")),
    "beyond ±90.*swapped": lambda d: d.assign_coords(lat=d.lat * 3),
    "same on every date": lambda d: d.isel(lat=xr.DataArray(np.arange(8), dims="time")),
}

BAD_MASKS = {
    "'sea' is unknown": lambda m: "sea",
    r"shape \(12, 10\).*shape \(10, 12\)": lambda m: m.values.T,
    r"shape \(8, 10, 12\)": lambda m: np.ones((8, 10, 12), dtype=bool),
    "dimensions.*'y'": lambda m: m.rename(lat="y"),
    "float64.*boolean": lambda m: m.astype(float),
    "false everywhere": lambda m: ~m,
    "along 'lon'.*reindex_like": lambda m: m.assign_coords(lon=m.lon + 0.2),
    "shape or values along 'lat'": lambda m: m[1:],
}


@pytest.mark.parametrize("function", [gf.fill, gf.validate])
@pytest.mark.parametrize(("message", "spoil"), BAD_DATA.items(), ids=BAD_DATA)
def test_bad_data(cloudy, function, message, spoil):
    with pytest.raises(ValueError, match=message):
        function(spoil(cloudy))


@pytest.mark.parametrize(("message", "spoil"), BAD_MASKS.items(), ids=BAD_MASKS)
def test_bad_mask(cloudy, message, spoil):
    with pytest.raises(ValueError, match=message):
        gf.fill(cloudy, spoil(xr.ones_like(cloudy[0], dtype=bool)))


def test_a_mask_of_unlabelled_stations_in_another_order(stations):
    data = stations.drop_vars("station")
    with pytest.raises(ValueError, match="does not match"):
        gf.fill(data, (data.lat > 42)[::-1])


def test_a_name_that_would_replace_a_coordinate(cloudy):
    with pytest.raises(ValueError, match="'lon', which a coordinate already has"):
        gf.fill(cloudy.rename("lon"))


def test_unknown_device(cloudy):
    with pytest.raises(ValueError, match="device='abacus' cannot be used"):
        gf.fill(cloudy, device="abacus")


def test_too_little_to_validate(truth):
    with pytest.raises(ValueError, match="too few observed values"):
        gf.validate(truth[0, :2, :2])


@pytest.mark.parametrize("function", [gf.fill, gf.validate])
def test_negative_seed(cloudy, function):
    with pytest.raises(ValueError, match=r"seed must be .* not -1"):
        function(cloudy, seed=-1)
