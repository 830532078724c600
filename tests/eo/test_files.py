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


@pytest.mark.parametrize(
    ("stored", "attrs"),
    [
        (np.array([-999, 0.1, 5], "f4"), {"valid_range": np.array([-5, 5], "f4")}),
        (np.array([9, 0.1, 0], "f4"), {"valid_max": 0.1}),
        (
            np.array([-1, 0, 7], "i2"),
            {"valid_min": np.int16(0), "scale_factor": 0.1, "add_offset": 273.15},
        ),
        (np.array([900, 10, 20], "i2"), {"valid_max": np.float32(3), "scale_factor": 0.1}),
        (
            np.array([-2, -6, 0], "i1"),
            {"valid_range": np.array([0, -6], "i1"), "_Unsigned": "true"},
        ),
    ],
)
def test_values_outside_the_valid_range_are_gaps(tmp_path, stored, attrs):
    xr.Dataset({"v": ("x", stored, attrs)}).to_netcdf(tmp_path / "in.nc")
    with files.open_netcdf(tmp_path / "in.nc") as dataset:
        assert files.read_variable(dataset, "v").isnull().values.tolist() == [True, False, False]
