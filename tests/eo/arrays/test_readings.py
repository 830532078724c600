"""What the screening is told, and what becomes of its verdict, with a model that costs nothing."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import gpfda_torch as gf
from gpfda_torch.cube.screen.hints import Screened
from tests.eo.files.formats.running import ConstantModel

both_ways = pytest.mark.parametrize(
    "chunk", [lambda d: d, lambda d: d.chunk(lat=3, time=2)], ids=["memory", "tiles"]
)


@pytest.fixture(autouse=True)
def seen(monkeypatch):
    """The values and hints of each fit and screening, by a model that doubts values over 100."""
    calls = []

    class Doubter(ConstantModel):
        warning_ = "Some are doubted."

        def fit(self, sites, times, values, *args, hints):
            calls.append((values, hints))

        def screen(self, sites, times, values, hints):
            calls.append((values, hints))
            count = np.sum(values > 100)
            words = (f"{count} doubted", self.warning_) if count else ()
            return Screened(values, None, values > 100, *words)

    monkeypatch.setattr("gpfda_torch.eo.arrays.level_model.CubeModel", Doubter)
    monkeypatch.setattr("gpfda_torch.eo.dask.chunked._MIN_TILE_SIDE", 3)
    monkeypatch.setattr("gpfda_torch.eo.dask.sampling._SAMPLE_CELLS", 500)
    monkeypatch.setattr("gpfda_torch.eo.dask.sampling._SAMPLE_SITES", (32, 64))
    monkeypatch.setattr("gpfda_torch.eo.dask.sampling._MIN_REGION_SITES", 16)
    monkeypatch.setattr("tests.eo.files.formats.running.FILL", 2.5)
    return calls


@both_ways
@pytest.mark.parametrize("outliers", ["ignore", "flag", "replace"])
def test_what_becomes_of_a_doubted_reading(truth, chunk, outliers):
    truth[2, 4, 4] = 123.4
    with pytest.warns(UserWarning, match="Some are doubted") as caught:
        result = gf.fill(chunk(truth), outliers=outliers).compute()
    replaced = (truth > 100) & (outliers == "replace")
    assert len(caught) == 1
    assert_array_equal(result.sst, truth.where(~replaced, 2.5))
    assert_array_equal(result.sst_filled, replaced)
    assert_array_equal(result.sst_std, np.where(replaced, 2, 0.5))
    if outliers == "ignore":
        assert list(result) == ["sst", "sst_std", "sst_filled"]
    else:
        assert_array_equal(result.sst_outlier, truth > 100)
        assert result.sst_outlier.flag_meanings == "not_outlier outlier"


@both_ways
@pytest.mark.filterwarnings("ignore:.*Some are doubted", "ignore:.*repeat a time")
def test_layers_stay_with_their_readings(cloudy, chunk, seen):
    data = xr.concat([cloudy, cloudy + 1], "depth").isel(time=[3, 0, 1, 2, 4])
    quality = data.isel(lon=slice(None, None, -1)).T
    result = gf.fill(
        chunk(data), quality=quality, error=chunk(data / 10), transform="log"
    ).compute()
    for values, hints in seen:
        assert_allclose(np.log(hints.quality), values, rtol=1e-6)
        assert_allclose(hints.error[np.isfinite(values)], 0.1, rtol=1e-6)
    assert any(hints.tile for _, hints in seen) == (chunk(data).chunks is not None)
    ratio = (result.sst_upper / result.sst).values[data.notnull()]
    assert_allclose(np.log(ratio), 1.96 * np.hypot(0.5, 0.1), rtol=1e-3)


@both_ways
@pytest.mark.filterwarnings("ignore:Some are doubted")
def test_layers_are_broadcast(cloudy, chunk):
    for error in (1.2, xr.full_like(cloudy.lon, 1.2), xr.full_like(cloudy.time, 1.2, float)):
        std = gf.fill(chunk(cloudy), error=error, quality=cloudy.lat > 42).sst_std
        assert_allclose(std.values[cloudy.notnull()], 1.3)


def test_which_qualities_are_classes(cloudy, seen):
    flags = (cloudy > 13).astype("i1")
    decoded, packed = flags.astype("f4"), flags.astype("f4")
    decoded.encoding, packed.encoding = {"dtype": "i1"}, {"dtype": "i1", "scale_factor": 0.01}
    named = flags.astype(float).assign_attrs(flag_values=[0, 1])
    classes = [flags, flags > 0, decoded, named, xr.where(flags, "cloud", "clear")]
    for k, quality in enumerate([*classes, packed, flags / 2]):
        gf.fill(cloudy, quality=quality)
        assert seen[-1][1].classes == (k < len(classes))
        assert len(np.unique(seen[-1][1].quality)) == 2


@pytest.mark.parametrize("transform", [None, "log"])
def test_repeats_keep_their_hints_and_stay_on_a_bound(cloudy, seen, transform):
    data = cloudy.clip(max=13.1).isel(time=[0, 0, 0, 1])
    quality = xr.DataArray([1, 1, 2, 1], dims="time")
    with pytest.warns(UserWarning, match="repeat a time"):
        gf.fill(data, transform=transform, bounds=(None, 13.1), quality=quality, error=0.3)
    values, hints = seen[-1]
    assert (values == hints.bounds[1]).sum() == (cloudy[:2] >= 13.1).sum()
    assert np.isnan(hints.quality[0]).all()
    if transform is None:
        assert_allclose(np.nanmax(hints.error, axis=1), [0.3 / np.sqrt(3), 0.3])


def test_a_filler_counts_what_it_doubts_in_other_data(cloudy):
    filler = gf.Filler().fit(cloudy)
    cloudy[0, 9, 9] = 123
    with pytest.warns(UserWarning, match="Some are doubted"):
        assert filler.fill(cloudy).gpfda_model.endswith("these data   1 doubted")


BAD = {
    "outliers='drop' is unknown": lambda d: {"outliers": "drop"},
    "missing must be a number": lambda d: {"missing": "T"},
    "quality must be an xarray.DataArray": lambda d: {"quality": d.values},
    r"dimensions \['y'\], which the data lack": lambda d: {"quality": d.rename(lat="y")},
    "quality does not match.*'time'": lambda d: {"quality": d[:1]},
    "error does not match.*'lon'.*reindex_like": lambda d: {"error": d[..., 1:].drop_vars("lon")},
    "cannot be -1": lambda d: {"error": -1},
    "readings have one such as -": lambda d: {"error": -d},
    "error are still packed": lambda d: {"error": d.assign_attrs(scale_factor=0.1)},
}


@pytest.mark.parametrize("function", [gf.fill, gf.validate])
@pytest.mark.parametrize(("message", "options"), BAD.items(), ids=BAD)
def test_bad_options_are_refused_before_the_fit(cloudy, seen, function, message, options):
    with pytest.raises(ValueError, match=message):
        function(cloudy, **options(cloudy))
    assert not seen
