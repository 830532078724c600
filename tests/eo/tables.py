"""Between an array of one level and its table of dates by sites."""

import numpy as np
import xarray as xr

from gpfda_torch.eo.arrays.cube import Cube
from gpfda_torch.eo.arrays.levels import join_levels, split_levels


def cube_of(data, mask=None):
    (level,) = split_levels(data, mask)
    return Cube.from_level(level)


def laid_out(table, data, mask=None, elsewhere=np.nan):
    """A table like that of `cube_of(data, mask)`, as an array like `data`."""
    (level,) = split_levels(data, mask)
    array = Cube.from_level(level).to_array(table, elsewhere)
    return xr.DataArray(join_levels([array], level, data), data.coords)
