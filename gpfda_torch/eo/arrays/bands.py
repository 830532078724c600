"""Labelled images as the dates of one variable, or of several."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from datetime import datetime

import numpy as np
import xarray as xr

from gpfda_torch.eo.arrays.dates import is_time
from gpfda_torch.eo.arrays.labels import Dated, read_labels

# Words that tell scenes apart, and not variables.
_OF_SCENE = re.compile(
    r"""(?<![a-z\d])(?:
        \d{7,}(?:T\d+)?Z? | \d{4}-\d\d-\d\d  # further dates
      | T?\d\d[C-X][A-Z]{2} | h\d\dv\d\d  # tiles of Sentinel-2 and MODIS
      | S[1-3][A-D] | [NR]\d{3,4} | \d\d_(?:T1|T2|RT)  # satellite, baseline, orbit; Landsat's tier
    )(?![a-z\d])""",
    re.IGNORECASE | re.VERBOSE,
)
# Earth Engine's merge() puts 1_ and 2_ before an image's name.
_MERGED = re.compile(r"^(?:\d_)+(?= )")


def dated_bands(labels: Sequence[str], what: str) -> list[Dated] | None:
    """The dates in the descriptions of a stack's bands, or None if they are not all dated."""
    found = read_labels(labels, what)
    dated = [one for one in found if one]
    if len(dated) == len(labels):
        return dated
    if len({one.date for one in dated if one.unit != "year"}) > 1 and 2 * len(dated) > len(labels):
        raise ValueError(
            f"Most of the {what} have a date, but that of band {found.index(None) + 1}, "
            f"{labels[found.index(None)]!r}, has none. Give it one, as in 2020-06-01, or leave "
            "that band out."
        )
    return None


def variables_of(dated: Sequence[Dated]) -> dict[str, list[int]]:
    """The positions of each variable's images, by the words in which their labels differ.

    Images are of one variable, named "", unless most share their date with another variable's.

    >>> variables_of(dated_bands(["20210401_B4", "20210401_B8", "20210411_B4"], "bands"))
    {'B4': [0, 2], 'B8': [1]}
    """
    names = _names([one.rest for one in dated])
    on_date: dict[datetime, set[str]] = defaultdict(set)
    positions: dict[str, list[int]] = defaultdict(list)
    for index, (one, name) in enumerate(zip(dated, names, strict=True)):
        on_date[one.date].add(name)
        positions[name].append(index)
    if 2 * sum(len(on_date[one.date]) > 1 for one in dated) > len(dated):
        return dict(positions)
    return {"": list(range(len(dated)))}


def numbered_variables(labels: Sequence[str]) -> dict[str, list[int]]:
    """The same for Earth Engine's undated images, or nothing unless they have several bands.

    >>> numbered_variables(["0_red", "0_nir", "1_red", "1_nir"])
    {'red': [0, 2], 'nir': [1, 3]}
    """
    positions: dict[str, list[int]] = defaultdict(list)
    images: dict[str, list[str]] = defaultdict(list)
    for index, label in enumerate(labels):
        if (match := re.fullmatch(r"(\d+)_([a-zA-Z]\w*)", label)) is None:
            return {}
        positions[match[2]].append(index)
        images[match[2]].append(match[1])
    alike = len({tuple(numbers) for numbers in images.values()}) == 1
    return dict(positions) if alike and 1 < len(positions) < len(labels) else {}


def check_split(
    variables: dict[str, list[int]], dated: Sequence[Dated], labels: Sequence[str], what: str
) -> None:
    """Refuse images that mostly collide, unless their labels name a whole set of variables."""
    if "" in variables and len(variables) == 1:
        counts = Counter(labels)
        if 2 * sum(counts[label] > 1 for label in labels) <= len(labels):
            return
    elif not all(name.replace("_", "").isdigit() for name in variables):
        dates = {name: sorted(dated[i].date for i in own) for name, own in variables.items()}
        fullest = max(dates, key=lambda name: len(dates[name]))
        for name in dates:
            if lacking := Counter(dates[fullest]) - Counter(dates[name]):
                raise ValueError(
                    f"The {what} hold several variables, but {name} lacks the date "
                    f"{min(lacking):%Y-%m-%d}, which {fullest} has. Give each variable the same "
                    "dates, or fill one at a time."
                )
        return
    raise ValueError(
        f"Most of the {what}, such as {labels[0]!r}, share their date with another, and do not "
        "name their variable. Give each its full date and time, or a name too, as in "
        "2020-06-01_red."
    )


def is_stack(data: xr.DataArray) -> bool:
    """Whether `data` has numbered bands, as from rioxarray."""
    return "band" in data.dims and "band" in data.coords and data["band"].dtype.kind in "iu"


def with_band_dates(data: xr.DataArray) -> xr.DataArray:
    """A stack from rioxarray, which lists the bands' descriptions in `long_name`, with dates."""
    labels = data.attrs.get("long_name") if isinstance(data, xr.DataArray) else None
    if not isinstance(labels, tuple | list) or data.sizes.get("band", 0) < 2:
        return data
    timed = [data[name] for name in (*data.dims, *data.coords) if data[name].ndim]
    numbers = data["band"].values
    if any(map(is_time, timed)) or not is_stack(data):
        return data
    # A selection of bands keeps all the descriptions, and the bands' numbers.
    if numbers.min() < 1 or numbers.max() > len(labels) or len(set(numbers)) < len(numbers):
        return data
    labels, what = [str(labels[number - 1] or "") for number in numbers], "bands' descriptions"
    try:
        dated = dated_bands(labels, what)
        if dated is None or len({one.date for one in dated}) == 1:
            return data
        if len(variables := variables_of(dated)) == 1:
            check_split(variables, dated, labels, what)
    except ValueError as error:
        raise ValueError(
            f"{error} They are in attrs['long_name']. Or give the dates, as with "
            "data.assign_coords(time=('band', dates))."
        ) from error
    if len(variables) > 1:
        name, own = next(iter(variables.items()))
        chosen = ", ".join([*map(str, numbers[own[:3]]), *["..."] * (len(own) > 3)])
        raise ValueError(
            f"The bands hold the dates of several variables: {', '.join(variables)}. Choose those "
            f"of one, as with data.sel(band=[{chosen}]) for {name}."
        )
    return data.assign_coords(time=("band", np.array([one.date for one in dated], "M8[us]")))


def _names(rests: Sequence[str]) -> list[str]:
    """What is left of each label without its scene, and without the words that all share."""
    words = [re.findall(r"[^\W_]+", _OF_SCENE.sub(" ", _MERGED.sub("", rest))) for rest in rests]
    for end in (0, -1):
        while all(own[1:] and own[end] == words[0][end] for own in words):
            shorter = [own[1:] if end == 0 else own[:-1] for own in words]
            if any(own[0].isdigit() for own in shorter):  # "depth_5" says more than "5"
                break
            words = shorter
    return ["_".join(own) or "value" for own in words]
