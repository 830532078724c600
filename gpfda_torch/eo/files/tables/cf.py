"""Station readings as the CF conventions store a time series."""

import re
import unicodedata
from collections.abc import Sequence

import xarray as xr

_ATTRIBUTES = {
    "time": {"standard_name": "time", "axis": "T"},
    "site": {"long_name": "site", "cf_role": "timeseries_id"},
    "lon": {"standard_name": "longitude", "units": "degrees_east"},
    "lat": {"standard_name": "latitude", "units": "degrees_north"},
    "x": {"standard_name": "projection_x_coordinate", "axis": "X"},
    "y": {"standard_name": "projection_y_coordinate", "axis": "Y"},
}
_SYMBOL = r"(?:[numcdhkM]?(?:g|m|s|L|l|Pa|W|J|mol|bar)|K|h|d|day|yr|ft|deg[CF]|pp[mb]|%)\^?-?\d?"
_UNIT = re.compile(rf"{_SYMBOL}(?:[ /.]{_SYMBOL})*")


def cf_name(title: str) -> str:
    """A name of letters, digits and underscores, without the units.

    >>> cf_name("PM2.5 (ug/m3)"), cf_name("2 m temperature")
    ('PM2_5', 'value_2_m_temperature')
    """
    if re.fullmatch(r"[^\W\d_]\w*", title):
        return title
    name = re.sub(r"\W+", "_", re.sub(r"(?<=.)[(\[].*[)\]]$", "", title)).strip("_")
    return name if name[:1].isalpha() else f"value_{name}".strip("_")


def cf_names(titles: Sequence[str]) -> list[str]:
    """Such names, which differ from one another and from those of the coordinates."""
    names: list[str] = []
    for title in titles:
        name = cf_name(title)
        while name in {*names, *_ATTRIBUTES} or (name != title and name in titles):
            name += "_2"
        names.append(name)
    return names


def description(title: str, unit: str) -> dict[str, str]:
    """The attributes of a variable. Text that is not known to be a unit is in its long name only.

    >>> description("PM2.5 (µg/m³)", "")
    {'long_name': 'PM2.5 (µg/m³)', 'units': 'ug/m3'}
    """
    bracket = re.search(r"[(\[]([^()\[\]]*)[)\]]$", title)
    text = unicodedata.normalize("NFKC", bracket[1] if bracket else unit)
    text = text.replace("μ", "u").replace("°", "deg").strip()
    if _UNIT.fullmatch(text):
        return {"long_name": title, "units": text}
    return {"long_name": f"{title} ({unit})" if unit and not bracket else title}


def as_stored(arrays: Sequence[xr.DataArray]) -> xr.Dataset:
    """The variables as a NetCDF file would hold them."""
    positions = [str(name) for name in arrays[0].coords if name not in arrays[0].dims]
    listed = {"coordinates": " ".join([*positions, "site"])} if positions else {}
    stored = xr.Dataset({data.name: data.assign_attrs(listed) for data in arrays})
    is_dated = stored["time"].dtype.kind == "M"
    described = {
        name: stored[name].variable.copy() for name in _ATTRIBUTES if name in stored.coords
    }
    for name, variable in described.items():
        variable.attrs = _ATTRIBUTES[name] if name != "time" or is_dated else {"long_name": "time"}
    if positions:
        # A coordinate variable must be numeric, and an array of characters is a label.
        described["site"].encoding = {"char_dim_name": "site_length"}
        stored.attrs = {"featureType": "timeSeries"} if is_dated else {}
    return stored.assign_coords(described).reset_coords()
