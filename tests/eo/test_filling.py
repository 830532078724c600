import netCDF4
import numpy as np
import pytest
import torch
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import gpfda_torch as gf


def test_the_result_is_labelled_as_the_input(filled, cloudy):
    assert list(filled) == ["sst", "sst_std", "sst_filled"]
    assert [variable.dtype for variable in filled.values()] == ["float32", "float32", bool]
    assert all(variable.dims == cloudy.dims for variable in filled.values())
    assert filled.sst.coords.identical(cloudy.coords)
    assert filled.sst.attrs == cloudy.attrs | {"ancillary_variables": "sst_std sst_filled"}
    assert filled.sst_std.attrs["units"] == "degC"
    assert filled.attrs["gpfda_model"]


def test_observations_are_untouched_and_carry_the_noise(filled, cloudy):
    observed = cloudy.notnull().values
    assert filled.sst.values[observed].tobytes() == cloudy.values[observed].tobytes()
    (noise,) = np.unique(filled.sst_std.values[observed])
    assert 0 < noise <= filled.sst_std.values[filled.sst_filled].min()


def test_every_gap_at_sea_is_filled_and_land_is_not(filled, cloudy):
    sea = cloudy.notnull().any("time")
    assert_array_equal(filled.sst_filled, cloudy.isnull() & sea)
    assert (np.isfinite(filled.sst) == sea).all()
    assert (np.isfinite(filled.sst_std) == sea).all()


def test_the_fill_beats_each_pixels_mean(filled, cloudy, truth):
    def rmse(estimate):
        return np.sqrt(((estimate - truth).where(filled.sst_filled) ** 2).mean())

    assert rmse(filled.sst) < 0.6 * rmse(cloudy.mean("time"))


def test_an_empty_date_is_less_certain_than_a_cloud(filled):
    std = filled.sst_std.where(filled.sst_filled)
    assert std[5].mean() > std.drop_isel(time=5).mean()


def test_a_rerun_in_another_layout_is_identical_and_changes_nothing(filled, cloudy):
    data = cloudy.transpose("lon", "lat", "time").sortby("lat", ascending=False)
    before = data.copy(deep=True)
    torch_state = torch.get_rng_state()
    numpy_state = repr(np.random.get_state())  # noqa: NPY002

    result = gf.fill(data)
    xr.testing.assert_equal(result.transpose(*cloudy.dims).sortby("lat"), filled)
    xr.testing.assert_identical(data, before)
    assert not np.shares_memory(result.sst.values, data.values)
    assert torch.equal(torch.get_rng_state(), torch_state)
    assert repr(np.random.get_state()) == numpy_state  # noqa: NPY002


def test_the_mask_says_which_gaps_are_filled(cloudy):
    west = (cloudy.lon < -67).broadcast_like(cloudy[0])  # it takes in the land
    result = gf.fill(cloudy, west)
    assert_array_equal(result.sst_filled, cloudy.isnull() & west)
    assert_array_equal(np.isfinite(result.sst), cloudy.notnull() | west)
    assert_array_equal(np.isfinite(result.sst_std), cloudy.notnull() | west)
    assert_array_equal(result.sst.where(~west), cloudy.where(~west))


def test_stations_are_filled(stations):
    result = gf.fill(stations.T, "all")
    assert result.sst.dims == ("station", "time")
    assert np.isfinite(result.sst).all()


def test_an_unnamed_image_of_integers_without_gaps(truth):
    image = (truth[0] * 100).astype("i2").rename(None)
    result = gf.fill(image)
    assert_array_equal(result["value"], image)
    assert not result["value_filled"].any()


def test_a_constant_field_fills_with_its_constant(cloudy):
    result = gf.fill(cloudy * 0 + 7.5, "all")
    assert_allclose(result.sst, 7.5)
    assert np.isfinite(result.sst_std).all()


def test_packing_does_not_corrupt_the_written_result(cloudy, tmp_path):
    data = cloudy[0].assign_attrs(valid_range=np.array([-100, 100], dtype="i1"))
    data.encoding = {"dtype": "i1", "scale_factor": 0.001, "_FillValue": -128}
    result = gf.fill(data)
    result.to_netcdf(tmp_path / "out.nc")
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "out.nc"), result)
    assert "valid_range" not in result.sst.attrs


@pytest.mark.parametrize(("valid_max", "kept"), [(100.0, True), (13.0, False)])
def test_a_valid_range_is_kept_only_if_it_hides_nothing(cloudy, tmp_path, valid_max, kept):
    gf.fill(cloudy[0].assign_attrs(valid_max=valid_max)).to_netcdf(tmp_path / "out.nc")
    with netCDF4.Dataset(tmp_path / "out.nc") as file:
        assert not np.ma.is_masked(file["sst"][:])
        assert ("valid_max" in file["sst"].ncattrs()) == kept
