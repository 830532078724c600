"""What the command has read, whatever the format."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import reduce
from operator import or_
from typing import Any

import xarray as xr

from gpfda_torch.eo.arrays.masks import Mask
from gpfda_torch.eo.arrays.roles import naming
from gpfda_torch.eo.arrays.variables import arrays_to_fill


@dataclass(frozen=True)
class Source:
    """A variable to fill, and all that is known of it."""

    stored: xr.Dataset  # everything in the input, as it is stored
    data: xr.DataArray  # the variable to fill, unpacked, without the rejected readings
    mask: Mask  # as the user gave it
    quality: xr.DataArray | None = None
    error: xr.DataArray | float | None = None
    codes: Sequence[float] = ()  # for gaps, in the units of `data`
    rejected: tuple[int, int] | None = None  # how many readings failed a test, and of how many
    seen: xr.DataArray | None = None  # the pixels that had a reading, if some have lost them all

    @property
    def name(self) -> str:
        """That of the variable."""
        return str(self.data.name)

    def beside(self, layer: xr.Variable, name: str) -> xr.DataArray:
        """`layer`, which has some or all of the data's dimensions, with the data's coordinates."""
        coords = {key: c for key, c in self.data.coords.items() if set(c.dims) <= set(layer.dims)}
        return xr.DataArray(layer, coords, name=name)


@dataclass(frozen=True)
class Sources:
    """The variables that are filled together, and their covariates, as the fill takes them."""

    each: Sequence[Source]
    covariates: Sequence[xr.DataArray] = field(default_factory=list)

    def __post_init__(self) -> None:
        if len(self.each) > 1:
            filled = arrays_to_fill(self.data, self.arrays["quality"], self.arrays["error"])
            if left := [name for name in self.names if name not in filled]:
                raise ValueError(
                    f"{left[0]} holds classes, a quality or errors, so it is not filled with "
                    f"{', '.join(filled)}. Name only those with --var. It may be a --covariate."
                )

    @property
    def names(self) -> list[str]:
        """Those of the variables."""
        return [source.name for source in self.each]

    @property
    def stored(self) -> xr.Dataset:
        """Everything in the input, as it is stored."""
        return self.each[0].stored

    @property
    def data(self) -> xr.DataArray | xr.Dataset:
        """The only variable, or a Dataset of several."""
        if len(self.each) == 1:
            return self.each[0].data
        return xr.Dataset({source.name: source.data for source in self.each})

    @property
    def wanted(self) -> Mask:
        """The mask to fill with. A pixel that lost all its readings to a test is still wanted."""
        seen = next((source.seen for source in self.each if source.seen is not None), None)
        if self.each[0].mask is not None or seen is None:
            return self.each[0].mask
        others = [
            (s.data.notnull() & ~s.data.isin(s.codes)).any(set(s.data.dims) - set(seen.dims))
            if s.seen is None
            else s.seen
            for s in self.each
        ]
        return seen.copy(
            data=reduce(or_, (other.variable for other in others), seen.variable).values
        )

    @property
    def missing(self) -> Any:
        """The codes for gaps."""
        return self.by_name({source.name: list(source.codes) or None for source in self.each})

    @property
    def arrays(self) -> dict[str, Any]:
        """The keywords that the fit and the fill take beside the data and the mask."""
        return {
            "quality": self.by_name({source.name: source.quality for source in self.each}),
            "error": self.by_name({source.name: source.error for source in self.each}),
            "covariates": list(self.covariates) or None,
        }

    def by_name(self, values: Mapping[str, Any]) -> Any:
        """The value of the only variable, or a mapping of those that have one, or None."""
        if len(self.each) == 1:
            return values[self.names[0]]
        return {name: value for name, value in values.items() if value is not None} or None


@contextmanager
def about_variable(name: str, names: Sequence[str]) -> Iterator[None]:
    """Start the warnings and errors of the block with `name`, if it is one of several."""
    if len(names) == 1:
        yield
        return
    with naming(name), warnings.catch_warnings(record=True) as notes:
        yield
    for note in notes:
        warnings.warn(f"{name}: {note.message}", note.category, stacklevel=3)


def check_some_pass(rejected: int, readings: int) -> tuple[int, int]:
    """The two counts, unless no reading is left."""
    if rejected == readings > 0:
        raise ValueError(
            f"None of the {readings:,} readings passes --keep. "
            "Its tests say which to keep, and all must hold: loosen or reverse them."
        )
    return rejected, readings
