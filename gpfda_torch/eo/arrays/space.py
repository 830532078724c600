"""Where the pixels or stations of an array are."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from gpfda_torch.eo.arrays.dates import is_time

# How each coordinate is recognised: by its name, or by one of these CF attributes.
_SIGNS = {
    "lon": {
        "name": {"lon", "long", "longitude"},
        "standard_name": {"longitude"},
        "units": {"degrees_east", "degree_east", "degrees_e", "degree_e", "degreese", "degreee"},
    },
    "lat": {
        "name": {"lat", "latitude"},
        "standard_name": {"latitude"},
        "units": {"degrees_north", "degree_north", "degrees_n", "degree_n", "degreesn", "degreen"},
    },
    "x": {
        "name": {"x", "easting", "rlon"},
        "standard_name": {"projection_x_coordinate", "grid_longitude"},
        "axis": {"x"},
    },
    "y": {
        "name": {"y", "northing", "rlat"},
        "standard_name": {"projection_y_coordinate", "grid_latitude"},
        "axis": {"y"},
    },
}


@dataclass(frozen=True)
class Space:
    """A pair of spatial coordinates, and the dimensions that they span in the data's order."""

    x: xr.DataArray
    y: xr.DataArray
    lonlat: bool
    dims: tuple[Hashable, ...]

    @property
    def rectilinear(self) -> bool:
        """Whether this is a grid with one coordinate along each side."""
        return len(self.dims) == 2 and self.x.ndim == self.y.ndim == 1

    def sites(self) -> NDArray[np.float64]:
        """The (N, 2) positions, flattened over `dims`: x and y, or lon and lat in degrees."""
        sizes = {**self.x.sizes, **self.y.sizes}
        columns = []
        for coordinate in (self.x, self.y):
            spread = self.positions(coordinate).set_dims({dim: sizes[dim] for dim in self.dims})
            columns.append(spread.values.ravel())
        return np.column_stack(columns)

    def positions(self, coordinate: xr.DataArray) -> xr.Variable:
        """`x` or `y` in double precision, and in degrees if it is an angle."""
        values = coordinate.values.astype(np.float64)
        in_radians = self.lonlat and str(coordinate.attrs.get("units")).startswith("rad")
        return xr.Variable(coordinate.dims, np.degrees(values) if in_radians else values)


def find_space(data: xr.DataArray) -> Space:
    """The checked spatial coordinates of `data`: lon and lat where it has them, else x and y."""
    pairs = []
    for roles in (("lon", "lat"), ("x", "y")):
        x, y = (_coordinate(data, role) for role in roles)
        if x is not None and y is not None:
            dims = tuple(dim for dim in data.dims if dim in x.dims + y.dims)
            pairs.append(Space(x, y, lonlat=roles == ("lon", "lat"), dims=dims))
    if not pairs and _is_series(data.squeeze()):
        return Space(xr.DataArray(0.0, name="x"), xr.DataArray(0.0, name="y"), False, ())
    if not pairs:
        raise ValueError(
            f"A spatial coordinate is missing: the data have dimensions {list(data.dims)} and "
            f"coordinates {list(data.coords)}. Add both lon and lat, or both x and y, with "
            "assign_coords or rename."
        )
    # A projected scene may also carry the lon and lat of its centre, which locate no pixel, and
    # a geostationary one has no lon and lat beyond the Earth's disc.
    space = max(pairs, key=lambda pair: (len(pair.dims), pair.x.ndim < 2 or _is_finite(pair)))
    _check(space)
    return space


def plays(variable: xr.DataArray, role: str) -> bool:
    """Whether `variable` is marked as a "lon", "lat", "x" or "y" coordinate."""
    marks = {**variable.attrs, "name": variable.name}
    return any(str(marks.get(key)).lower() in signs for key, signs in _SIGNS[role].items())


def _coordinate(data: xr.DataArray, role: str) -> xr.DataArray | None:
    found = [coordinate for coordinate in data.coords.values() if plays(coordinate, role)]
    return max(found, key=lambda coordinate: coordinate.ndim, default=None)


def _is_series(core: xr.DataArray) -> bool:
    """Whether `core` runs along time alone, and so needs no position."""
    along = [core[name] for name in (*core.dims, *core.coords) if core[name].ndim]
    return core.ndim == 1 and any(map(is_time, along))


def _is_finite(space: Space) -> bool:
    return all(c.dtype.kind != "f" or np.isfinite(c.values).all() for c in (space.x, space.y))


def _check(space: Space) -> None:
    for coordinate in (space.x, space.y):
        name = coordinate.name
        if coordinate.dtype.kind not in "iuf":
            raise ValueError(
                f"The coordinate {name!r} holds {coordinate.dtype}, not numbers. "
                "Convert it with astype(float)."
            )
        if not np.isfinite(coordinate.values).all():
            raise ValueError(
                f"The coordinate {name!r} has NaN or infinite values. "
                "Give every pixel a position, or drop those that have none."
            )
        # Only a grid's axes must be distinct: two stations may share a place.
        is_axis = space.rectilinear or coordinate.dims == (name,)
        if is_axis and np.unique(coordinate.values).size < coordinate.size:
            raise ValueError(
                f"The coordinate {name!r} has duplicated values. "
                "Correct them, or remove the repeats with drop_duplicates."
            )
    # The slack lets through a pole that was rounded in single precision.
    if space.lonlat and np.abs(space.positions(space.y).values).max() > 90.001:
        raise ValueError(
            f"The latitude {space.y.name!r} goes beyond ±90°. Check that lon and lat are not "
            "swapped, and name projected coordinates x and y."
        )
