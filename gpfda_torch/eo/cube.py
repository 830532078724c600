"""A labelled array as the table of dates by sites that the model takes, and back."""

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from gpfda_torch.eo.dates import find_time, read_times
from gpfda_torch.eo.masks import Mask, wanted_sites
from gpfda_torch.eo.space import find_space

MISSING_MARKERS = ("_FillValue", "missing_value")


@dataclass(frozen=True)
class Cube:
    """The T dates of an array, and its N sites that are observed somewhere or wanted.

    Both are sorted, so that a fit does not depend on how the array happened to be stored.
    """

    values: NDArray[np.floating]  # (T, N), NaN where not observed
    times: NDArray[np.float64]  # (T,)
    cycles: tuple[float, ...]
    sites: NDArray[np.float64]  # (N, 2)
    lonlat: bool
    wanted: NDArray[np.bool_]  # (N,)

    _source: xr.DataArray
    _dims: tuple[Hashable, ...]  # of the source: time, space, then those of length one
    _cells: tuple[NDArray[np.intp], ...]  # the table's place in the source, flattened over space

    @classmethod
    def from_array(cls, data: xr.DataArray, mask: Mask = None) -> "Cube":
        """Check `data` and `mask`, and copy them into a cube."""
        _check_type(data)
        core = data.squeeze()
        space = find_space(core)
        time = find_time(core, space.dims)
        times, cycles = (np.zeros(1), ()) if time is None else read_times(time)
        time_dims = () if time is None else time.dims

        core = core.transpose(*time_dims, *space.dims)
        values = _read_values(core).reshape(len(times), -1)
        seen = ~np.isnan(values).all(axis=0)
        # One image cannot tell land from cloud, so all of it is filled.
        default = np.ones_like(seen) if time is None else seen
        wanted = wanted_sites(mask, core.isel(dict.fromkeys(time_dims, 0)), default)

        sites = space.sites()
        x, y = sites.T
        columns = np.lexsort((x % 360 if space.lonlat else x, y))
        columns = columns[(seen | wanted)[columns]]
        rows = np.argsort(times)
        cells = np.ix_(rows, columns)
        return cls(
            values=values[cells],
            times=times[rows],
            cycles=cycles,
            sites=sites[columns],
            lonlat=space.lonlat,
            wanted=wanted[columns],
            _source=data,
            _dims=(*core.dims, *(dim for dim in data.dims if dim not in core.dims)),
            _cells=cells,
        )

    def to_array(self, table: NDArray, elsewhere: float | bool = np.nan) -> xr.DataArray:
        """Lay a (T, N) table out as the source, with `elsewhere` at the sites left out."""
        source = self._source
        flat = np.full(source.size, elsewhere, dtype=table.dtype)
        flat.reshape(len(self.times), -1)[self._cells] = table
        shape = [source.sizes[dim] for dim in self._dims]
        variable = xr.Variable(self._dims, flat.reshape(shape)).transpose(*source.dims)
        return xr.DataArray(variable, coords=source.coords.copy(deep=True))


def _check_type(data: xr.DataArray) -> None:
    if isinstance(data, xr.Dataset):
        raise ValueError(
            "The data must be an xarray.DataArray, not a Dataset. "
            f"Pass dataset[name], with one of {list(data.data_vars)}."
        )
    if not isinstance(data, xr.DataArray):
        raise ValueError(
            f"The data must be an xarray.DataArray, not {type(data).__name__}. "
            "Wrap the values in one, with their coordinates."
        )
    if data.dtype.kind not in "iuf":
        raise ValueError(
            f"The data hold {data.dtype}, not real numbers. Convert them with astype(float)."
        )
    if data.size == 0:
        raise ValueError(
            f"The data are empty, with sizes {dict(data.sizes)}. Check the selection: "
            "a slice must run in the direction of its axis."
        )
    if data.attrs.get("scale_factor", 1) != 1 or data.attrs.get("add_offset", 0) != 0:
        raise ValueError(
            "The data are still packed: they have a scale_factor or add_offset attribute. "
            "Open the file with mask_and_scale=True, or use xarray.decode_cf."
        )


def _read_values(data: xr.DataArray) -> NDArray[np.floating]:
    """A floating-point copy of the values, with NaN in the gaps."""
    stored = data.values
    single = stored.dtype.kind == "f" and stored.dtype.itemsize <= 4
    values: NDArray = stored.astype(np.float32 if single else np.float64, order="C")
    # An array that was read without decoding still marks its gaps with a number.
    for marker in data.attrs.keys() & MISSING_MARKERS:
        with suppress(ValueError):  # free text marks nothing
            values[np.isin(values, np.asarray(data.attrs[marker], dtype=values.dtype))] = np.nan

    if infinite := np.isinf(values).sum():
        raise ValueError(
            f"The data have infinite values ({infinite} of them). "
            "Turn them into gaps with data.where(numpy.isfinite(data))."
        )
    if np.isnan(values).all():
        raise ValueError(
            "The data have no finite values: all are NaN, so there is nothing to learn from. "
            "Choose a variable, region or period with some observations."
        )
    return values
