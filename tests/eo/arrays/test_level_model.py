"""From the model's predictions to the variables of the result."""

import tracemalloc

import numpy as np
import pytest
import xarray as xr

import gpfda_torch as gf
from tests.eo.files.formats.running import fits  # noqa: F401

pytestmark = pytest.mark.usefixtures("fits")
every_transform = pytest.mark.parametrize(
    "options", [{}, {"bounds": (0, 18)}, {"transform": "log", "bounds": (0, 18)}], ids=str
)


@pytest.fixture(autouse=True)
def small_fills(monkeypatch):
    monkeypatch.setattr("tests.eo.files.formats.running.FILL", 2.5)  # it must have an exponential


@every_transform
def test_the_result_does_not_depend_on_the_batches(options, cloudy, monkeypatch):
    whole = gf.fill(cloudy, **options)
    monkeypatch.setattr("gpfda_torch.eo.arrays.numbers._CELLS_AT_ONCE", 77)
    xr.testing.assert_allclose(gf.fill(cloudy, **options), whole, rtol=1e-6)


@every_transform
def test_few_copies_of_the_cube_are_held_at_once(options):
    values = np.random.default_rng(0).uniform(1, 11, (32, 200, 200)).astype("f4")
    values[values < 5] = np.nan
    data = xr.DataArray(values, {"time": range(32), "y": range(200), "x": range(200)})
    gf.fill(data[:, :2, :2], **options)  # imports are not to count
    tracemalloc.start()
    try:
        gf.fill(data, **options)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    # The table takes 4 bytes a cell, the model's mean and std 16, and the result up to 17.
    assert peak < 50 * data.size


def test_data_that_cannot_be_written_to_are_filled(cloudy):
    cloudy.values.flags.writeable = False
    for data in (cloudy, cloudy.assign_attrs(_FillValue=cloudy.values[0, -1, -1])):
        assert not np.shares_memory(gf.fill(data).sst.values, cloudy.values)
