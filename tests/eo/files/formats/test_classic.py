"""A classic NetCDF file is refused exactly when it lacks some of its header or values."""

from pathlib import Path

import netCDF4
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gpfda_torch.eo.files.formats.classic import is_cut_short

MODELS = ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"]
MARK = b"Z"  # every byte of every value, and no byte of padding
VARIABLES = st.tuples(
    st.sampled_from(["S1", "i1", "i2", "i4", "f4", "f8"]),
    st.booleans(),
    st.lists(st.sampled_from("abc"), max_size=2, unique=True),
    st.text("xyé", max_size=6),
)


@settings(derandomize=True, database=None, deadline=None, max_examples=60)
@given(st.sampled_from(MODELS), st.integers(1, 3), st.lists(VARIABLES, min_size=1, max_size=4))
def test_every_cut_that_loses_a_value_is_found(tmp_path_factory, model, records, variables):
    path = tmp_path_factory.getbasetemp() / "classic.nc"
    with netCDF4.Dataset(path, "w", format=model) as file:
        file.levels = np.arange(records, dtype="i2")
        sizes = {"time": records, "a": 1, "b": 3, "c": 2}
        for dim, size in sizes.items():
            file.createDimension(dim, None if dim == "time" else size)
        for index, (dtype, in_records, others, comment) in enumerate(variables):
            dims = ["time"] * in_records + others
            variable = file.createVariable("v" * (index + 1), dtype, dims)
            variable.comment = comment
            value = np.frombuffer(MARK * np.dtype(dtype).itemsize, dtype)[0]
            variable[...] = np.full([sizes[dim] for dim in dims], value)
    whole = path.read_bytes()
    end = whole.rindex(MARK) + 1
    for size in (len(whole), end, *range(end - 1, end - 9, -1), *range(4, end, 17)):
        path.write_bytes(whole[:size])
        assert is_cut_short(path) == (size < end)


@pytest.mark.parametrize("model", MODELS)
def test_the_command_refuses_a_file_without_its_last_value(model, cloudy, run, refused):
    cloudy.assign_coords(time=np.arange(8.0)).to_netcdf(
        "in.nc", format=model, engine="netcdf4", unlimited_dims=["time"]
    )
    run("fill in.nc out.nc")
    Path("in.nc").write_bytes(Path("in.nc").read_bytes()[:-1])
    assert "shorter than its header says" in refused("fill in.nc new.nc")
