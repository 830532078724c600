"""The demonstration: real sea temperatures, hidden under simulated clouds and filled again."""

from pathlib import Path

import numpy as np
import xarray as xr

from gpfda_torch.eo.arrays.cube import Cube
from gpfda_torch.eo.arrays.levels import join_levels, split_levels
from gpfda_torch.eo.filling import fill
from gpfda_torch.metrics import score
from gpfda_torch.support.clouds import simulated_clouds
from gpfda_torch.support.extras import require
from gpfda_torch.support.geometry import euclidean

CREDIT = "OSTIA, UK Met Office, under the Open Government Licence"
_CLOUD_COVER = 0.5


def load_ostia() -> xr.DataArray:
    """54 monthly means of the tropical oceans, named `sst`. Only land is NaN."""
    path = Path(require("iris_sample_data", "demo", "The demo").path) / "ostia_monthly.nc"
    with xr.open_dataset(path, decode_timedelta=False) as dataset:
        sst = dataset["surface_temperature"].reset_coords(drop=True).load()
    del sst["time"].attrs["bounds"]  # the variable that this names is not loaded
    sst.attrs = {"long_name": "Sea surface temperature", "units": "K", "source": CREDIT}
    return sst.rename("sst")


def fill_under_clouds(truth: xr.DataArray) -> tuple[xr.Dataset, dict[str, float]]:
    """Hide half of `truth` and fill it: the result, and its scores on the hidden values."""
    (level,) = split_levels(truth)
    cube = Cube.from_level(level)
    points, observed = euclidean(cube.sites, cube.lonlat), ~np.isnan(cube.values)
    clouds = simulated_clouds(points, observed, _CLOUD_COVER, np.random.default_rng(0))
    cloudy = truth.where(~join_levels([cube.to_array(clouds, elsewhere=False)], level, truth))
    result = fill(cloudy, mask=truth.notnull().any("time"))

    hidden = result.sst_filled.values
    scores = score(truth.values[hidden], result.sst.values[hidden], result.sst_std.values[hidden])
    return result, scores
