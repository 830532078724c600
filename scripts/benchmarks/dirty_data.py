"""Real cubes and station tables with their withheld values, and ways to contaminate them."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from fill_stations import load as load_stations
from measuring import CUBES
from scipy.ndimage import distance_transform_edt, gaussian_filter

# The short name, the file under data/, its variable, and the options that it is filled with.
FILES = {
    "maine": ("cubes/sst_modis_gulf_of_maine", "observed", {}),
    "ostia": ("cubes/sst_ostia_tropics", "observed", {}),
    "colorado": ("cubes/lst_modis_colorado_plateau", "observed", {}),
    "heaton": ("cubes/lst_modis_heaton", "observed", {}),
    "ncar": ("cubes/ts_ncar_csm_global", "observed", {}),
    "co": ("hard/co_sentinel5p_wildfire", "co", {}),
    "rain": ("hard/rain_radar_gothenburg", "rain", {"transform": "log", "bounds": (0, None)}),
    "chlorophyll": ("hard/sst_chl_par_modis_monthly_maine", "chlor_a", {"transform": "log"}),
    "garnica": ("hard/ndvi_qa_modis_garnica", "ndvi", {}),
    "madrid": ("hard/lst_elevation_modis_madrid", "lst", {}),
    "vladivostok": ("hard/lst_elevation_modis_vladivostok", "lst", {}),
    "harvard": ("hard/bands_landsat_harvard_transect", "nir", {}),
    "mato-grosso": ("hard/bands_modis_mato_grosso", "mir", {}),
    "beijing": ("hard/stations_air_beijing", "pm25", {}),
    "colorado-stations": ("hard/stations_weather_colorado", "tmax", {}),
}
TABLES = {"ozone": "ozone_midwest", "tmax": "tmax_noaa_us"}


class Case(NamedTuple):
    observed: xr.DataArray  # with time first
    withheld: np.ndarray
    mask: xr.DataArray
    options: dict


def load(name: str) -> Case:
    if name in TABLES:
        (observed, withheld), options = load_stations(TABLES[name], 0), {}
    else:
        path, variable, options = FILES[name]
        data = xr.load_dataset(CUBES.parent / f"{path}.nc").sortby("time")
        observed = data[variable]
        withheld = data["withheld" if variable == "observed" else f"{variable}_withheld"].values
        if "reliability" in data:
            observed = observed.assign_coords(reliability=data.reliability)
    return Case(
        observed, withheld, (observed.notnull() | np.isfinite(withheld)).any("time"), options
    )


def patches(
    case: Case,
    rng: np.random.Generator,
    width: float = 1.2,
    reach: float = 2,
    avoid: np.ndarray | bool = False,
) -> np.ndarray:
    """3% of the readings, in patches of about `width` pixels within `reach` pixels of a gap."""
    seen = case.observed.notnull().values
    gaps = ~seen & case.mask.values
    near = np.stack([distance_transform_edt(~gap) <= reach if gap.any() else gap for gap in gaps])
    noise = gaussian_filter(rng.normal(size=seen.shape), (0, width, width))
    noise = np.where(seen & near & ~np.asarray(avoid), noise, -np.inf)
    return noise > np.quantile(noise[seen], 0.97, method="lower")


def shifted(case: Case, bad: np.ndarray, size: float, rng: np.random.Generator) -> Case:
    """With the `bad` readings moved by `size` times a uniform draw from 0.5 to 1.5."""
    shift = size * bad * rng.uniform(0.5, 1.5, bad.shape)
    return case._replace(observed=case.observed + shift.astype(case.observed.dtype))


def with_wild_values(case: Case, rng: np.random.Generator) -> Case:
    """With ten readings moved by 10 to 1,000 standard deviations of the data, either way."""
    observed = case.observed.copy()
    cells = rng.choice(np.flatnonzero(observed.notnull()), 10, replace=False)
    shift = rng.choice([-1, 1], 10) * 10 ** rng.uniform(1, 3, 10) * float(observed.std())
    observed.values.flat[cells] += np.abs(shift) if case.options else shift
    return case._replace(observed=observed)
