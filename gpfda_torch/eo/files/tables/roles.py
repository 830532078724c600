"""What each column holds, by its name or by the user's word."""

import re
from collections.abc import Mapping, Sequence
from functools import lru_cache

from gpfda_torch.eo.files.tables.column import plain

# The names of each role, the best first, as `key` spells them.
_NAMES = {
    "site": "site siteid sitecode siteno sitenumber stationid stationcode stationno stationnumber "
    "station stn stnid stid locationid sensorid sitename stationname location sensor id name",
    "lon": "lon longitude long lng londeg londd longitudedeg decimallongitude",
    "lat": "lat latitude latdeg latdd latitudedeg decimallatitude",
    "x": "x easting",
    "y": "y northing",
    "time": "time datetime timestamp timeutc datetimeutc",
    "date": "date datelocal dateutc obsdate datum fecha",
    "year": "year yr yyyy yy jahr ano año annee année anno",
    "month": "month monat mes mois mese",
    "day": "day dayofmonth",
    "doy": "doy dayofyear yday yearday jday julianday",
    "hour": "hour",
    "minute": "minute",
    "second": "second",
    "parameter": "parameter parametername param variable variablename element pollutant "
    "characteristicname analyte airpollutant parametercode parametercd",
    "unit": "unit units unitsofmeasure unitofmeasure unitofmeasurement uom",
}
ROLES = tuple(_NAMES)
TIME_ROLES = ("time", "date", "doy", "day", "month", "year")
CLOCK_ROLES = ("hour", "minute", "second")

# Agencies put such words around a name, as in SITE_LATITUDE, dec_lat_va and MESS_DATUM.
_OF_PLACES = (
    "(?:site|stations?|stn|location|monitor(?:ing)?|sensor|aqs|wmo|air|quality|sampling|gps|geo|"
    "dec(?:imal)?|deg(?:rees?)?|dd|wgs(?:84)?|nad83|va|measure|coord(?:inate)?|utm|activity)*"
)
_OF_TIMES = (
    "(?:obs(?:ervation|erved)?|sampl(?:e|ing)|measure(?:ment|d)?|mess|reading|collection|activity|"
    "start|begin|from|valid|acq|of|period|local|standard|utc|gmt|lst)*"
)
_PATTERNS = {
    "site": f"{_OF_PLACES}(?:site|stations?|location|monitor|samplingpoint|gauge|well)"
    "(?:id|identifier|code|eoicode|no|nr|num|number|name)?|staid|estacion|codigo",
    "lon": f"{_OF_PLACES}(?:lon|long|longitude?|lng|laenge|länge)(?:e|east)?{_OF_PLACES}",
    "lat": f"{_OF_PLACES}(?:lat|latitude?|breite)(?:n|north)?{_OF_PLACES}",
    "x": f"{_OF_PLACES}(?:x|easting){_OF_PLACES}",
    "y": f"{_OF_PLACES}(?:y|northing){_OF_PLACES}",
    "date": f"{_OF_TIMES}(?:date|datum|yyyymmdd(?:hh)?(?:mm)?){_OF_TIMES}",
    "time": f"{_OF_TIMES}(?:datetime|timestamp|time){_OF_TIMES}",
}
# Short names have other meanings, as mm of rain, and count only next to the part before them.
_BESIDE = {
    "month": (("year",), "mo mon mm mnth"),
    "day": (("month", "year"), "dy dd da tag dia día jour giorno"),
    "doy": (("year",), "jd julian daynum"),
    "hour": (("day", "doy", "date", "time", "year"), "hr hh hours hhmm hrmn hora stunde heure"),
    "minute": (("hour",), "min mn mi mm minutes"),
    "second": (("minute",), "sec ss seconds"),
}
_NOT_VALUES = {
    *" ".join(_NAMES.values()).split(),
    *("elev", "elevation", "alt", "altitude", "index", "unnamed0", "systemindex"),
    *("timestampend", "decimaldate", "decimalyear"),
}


@lru_cache(maxsize=4096)
def key(name: str) -> str:
    """A name in lower case, and without spaces, punctuation or units."""
    return re.sub(r"\(.*\)|\[.*\]|[\W_]", "", plain(name))


def may_hold_values(name: str) -> bool:
    """Whether a column is named like neither a place, a time, an index nor an identifier."""
    name = name.removesuffix("_input")
    return key(name) not in _NOT_VALUES and not re.search(r"[ _.](id|ID|Id)$|[a-z]I[dD]$", name)


def is_plainly(role: str, name: str) -> bool:
    """Whether `name` can mean nothing but this role."""
    return key(name) in _NAMES[role].split()


def columns_named(name: str, titles: Mapping[int, str]) -> list[int]:
    """The columns whose titles are the most like `name`, if any are like it."""
    for fold in (str.strip, plain, key):
        if found := [i for i, title in titles.items() if fold(name) and fold(title) == fold(name)]:
            return found
    return []


def find_roles(header: Sequence[str], named: Mapping[str, str]) -> dict[str, int]:
    """The column of each role. The user has `named` some, and an empty name means none.

    >>> find_roles(["Site ID", "SITE_LATITUDE", "YEAR", "MO", "mm", "E"], {"lon": "E"})
    {'lon': 5, 'site': 0, 'year': 2, 'lat': 1, 'month': 3}
    """
    titles = dict(enumerate(header))
    roles = {role: at[0] for role, name in named.items() if (at := columns_named(name, titles))}
    closed = set(named)
    for pair, other in ((("x", "y"), ("lon", "lat")), (("lon", "lat"), ("x", "y"))):
        if any(map(named.get, pair)):
            closed.update(other)
    if any(map(named.get, ("year", "doy"))):
        closed.add("date")
    keys = ["" if i in roles.values() else key(name) for i, name in titles.items()]

    def assign(role: str, found: Sequence[int]) -> None:
        free = [index for index in found if index not in roles.values()]
        if free and role not in roles and role not in closed:
            roles[role] = free[0]

    for role, names in _NAMES.items():
        assign(role, [keys.index(name) for name in names.split() if name in keys])
    dated = "time" in roles or {"year", "month", "day"} <= roles.keys()
    for role, pattern in _PATTERNS.items():
        found = [i for i, name in enumerate(keys) if re.fullmatch(pattern, name)]
        if role != "date" or not dated or "year" not in roles:
            assign(role, found)
    for role, (before, names) in _BESIDE.items():
        beside = [roles[part] + step for part in before if part in roles for step in (1, -1)]
        assign(role, [i for i in beside if i in titles and keys[i] in names.split()])
    _pair_date_and_time(roles, keys, closed)
    return roles


def _pair_date_and_time(roles: dict[str, int], keys: list[str], closed: set[str]) -> None:
    """A local date must not get the time of day in UTC, where a table has both pairs."""
    for role, other in (("time", "date"), ("date", "time")):
        if {role, other} <= roles.keys() and other not in closed:
            partner = keys[roles[role]].replace(role, other)
            if partner in keys and partner != keys[roles[role]]:
                roles[other] = keys.index(partner)
                return


def needed_axes(roles: Mapping[str, int]) -> tuple[str, str]:
    """The two roles that would give a position."""
    projected = {"x", "y"} <= roles.keys() and not {"lon", "lat"} <= roles.keys()
    return ("x", "y") if projected else ("lon", "lat")


def given_axes(roles: Mapping[str, int]) -> tuple[str, ...]:
    """The roles that give a position. A single series has none."""
    return needed_axes(roles) if set(needed_axes(roles)) <= roles.keys() else ()
