import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from gpfda_torch.eo import files


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    path = tmp_path / "out.nc"
    path.write_text("precious")
    with pytest.raises(ValueError, match="infer dtype"):
        files.write_netcdf(xr.Dataset({"bad": ("x", np.array([1, "a"], dtype=object))}), path)
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_text() == "precious"


def test_the_variable_with_most_dimensions_is_chosen(cloudy):
    dataset = xr.Dataset({"weights": np.cos(cloudy.lat), "sst": cloudy})
    assert files.read_variable(dataset, None).name == "sst"


def test_positions_stored_as_variables_become_coordinates(stations, tmp_path):
    stations.reset_coords().to_netcdf(tmp_path / "in.nc")
    with files.open_netcdf(tmp_path / "in.nc") as dataset:
        assert_array_equal(files.read_variable(dataset, None).lon, stations.lon)


def test_a_mask_comes_from_a_variable_or_a_file(cloudy, tmp_path):
    sea = cloudy.notnull().any("time")
    dataset = xr.Dataset({"sst": cloudy, "sea": sea.astype("i1")})
    xr.Dataset({"water": sea.where(sea)}).to_netcdf(tmp_path / "mask.nc")
    xr.testing.assert_equal(files.read_mask(dataset, "sea"), sea)
    xr.testing.assert_equal(files.read_mask(dataset, str(tmp_path / "mask.nc")), sea)
