"""What a fill is asked for besides its gaps: other dates, the smooth field, and draws."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from gpfda_torch.eo.arrays.chosen_dates import Times, chosen_dates
from gpfda_torch.eo.arrays.dates import find_time
from gpfda_torch.eo.arrays.levels import Level
from gpfda_torch.support.checks import checked_count

DRAW = "draw"  # the name of the draws' dimension


@dataclass(frozen=True, eq=False)
class Outputs:
    """With no arguments, the gaps alone."""

    smooth: bool = False
    draws: int = 0
    time: xr.DataArray | None = None  # the result's coordinate, if it is not the data's
    times: NDArray[np.float64] | None = None  # the same as numbers

    @classmethod
    def of(cls, level: Level, times: Times, smooth: bool, draws: int) -> "Outputs":
        """Check the arguments of `fill`, for a variable with such a `level`."""
        if not isinstance(smooth, bool | np.bool_):
            raise ValueError(f"smooth must be True or False, not {smooth!r}.")
        checked_count("draws", draws, least=0)
        if times is None:
            return cls(bool(smooth), int(draws))
        time = find_time(level.data, level.space.dims)
        if time is None or len(np.unique(level.times)) < 2:
            raise ValueError(
                "times= needs data on at least two dates, since one image shows nothing of how "
                "the field changes. Add more dates, or leave out times=."
            )
        return cls(bool(smooth), int(draws), *chosen_dates(times, time))

    def n_dates(self, level: Level) -> int:
        return len(level.times if self.times is None else self.times)

    def template(self, data: xr.DataArray) -> xr.DataArray:
        """An array with the labels of the result. Other coordinates along time are dropped."""
        if self.time is None:
            return data
        (dim,) = self.time.dims
        along = [name for name, coordinate in data.coords.items() if dim in coordinate.dims]
        image = data.drop_vars(along).isel({dim: 0})
        template = image.expand_dims({dim: self.time.size}).transpose(*data.dims)
        template.encoding = data.encoding
        return template.assign_coords({self.time.name: self.time.variable})
