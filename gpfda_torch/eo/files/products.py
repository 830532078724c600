"""What `--times`, `--smooth` and `--draws` ask for, and the file that is to hold it."""

import warnings
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from gpfda_torch.eo.arrays.chosen_dates import chosen_dates
from gpfda_torch.eo.arrays.dates import find_time, read_times
from gpfda_torch.eo.arrays.outputs import Outputs
from gpfda_torch.eo.arrays.space import find_space
from gpfda_torch.eo.files.formats.variables import named_by, read_coordinates
from gpfda_torch.eo.files.schedule import read_schedule

_OF_OLD_DATES = ("time_coverage_", "start_time", "stop_time", "end_time", "NETCDF_DIM_", "time#")


@dataclass(frozen=True)
class Products:
    """With no arguments, the gaps alone."""

    times: str | None = None
    smooth: bool = False
    draws: int = 0

    def for_data(self, data: xr.DataArray) -> Outputs:
        """The same, with the dates spelt out on the time axis of `data`, which is not read."""
        if self.times is None:
            return Outputs(self.smooth, self.draws)
        core = data.squeeze()
        time = find_time(core, find_space(core).dims)
        if time is None or len(np.unique(read_times(time)[0])) < 2:
            raise ValueError(
                "--times needs an input with at least two dates, since one image shows nothing of "
                "how the field changes. Give more dates, or leave out --times."
            )
        chosen = chosen_dates(read_schedule(self.times, time), time)
        return Outputs(self.smooth, self.draws, *chosen)


GAPS = Products()


def on_chosen_dates(stored: xr.Dataset, names: Sequence[str], time: xr.DataArray) -> xr.Dataset:
    """`stored` with `time` for its dates, and with nothing that held only for the old ones.

    The variables `names` keep their attributes, and hold zeros until the result replaces them.
    """
    (dim,) = time.dims
    coords = read_coordinates(stored, names[0]).coords
    output = stored.drop_dims([dim]).copy()
    output.attrs = {k: v for k, v in stored.attrs.items() if not str(k).startswith(_OF_OLD_DATES)}
    output[time.name] = time.variable.to_base_variable()
    if meaning := stored[time.name].attrs.get("standard_name"):  # which a table's array lacks
        output[time.name].attrs["standard_name"] = meaning
    for key, coordinate in coords.items():  # positions that were written again for every date
        if key not in output.variables and dim not in coordinate.dims:
            output[key] = coordinate.variable
    for name in names:
        old = stored.variables[name]
        shape = tuple({**old.sizes, dim: time.size}.values())
        output[name] = xr.Variable(old.dims, np.broadcast_to(np.int8(0), shape), old.attrs)

    lost = [str(key) for key in stored.variables if key not in output.variables]
    for variable in output.variables.values():
        _forget(variable, lost)
    if told := [key for key in lost if key != "band_description"]:
        warnings.warn(
            f"Left out, as --times replaces the dates that they hold for: {', '.join(told)}.",
            stacklevel=2,
        )
    return output


def _forget(variable: xr.Variable, lost: Collection[str]) -> None:
    """Take the `lost` variables out of the attributes that name them."""
    for key in ("coordinates", "ancillary_variables", "cell_measures", "formula_terms"):
        named = named_by(variable, [key])
        if kept := [name for name in named if name not in lost]:
            if kept == named:
                continue
            if ":" not in variable.attrs[key]:  # a formula is of no use without one of its terms
                variable.attrs[key] = " ".join(kept)
                continue
        variable.attrs.pop(key, None)
