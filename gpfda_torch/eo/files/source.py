"""What the command has read, whatever the format."""

from collections.abc import Sequence
from dataclasses import dataclass

import xarray as xr

from gpfda_torch.eo.arrays.masks import Mask


@dataclass(frozen=True)
class Source:
    """The variable to fill, and all that is known of it."""

    stored: xr.Dataset  # everything in the input, as it is stored
    data: xr.DataArray  # the variable to fill, unpacked, without the rejected readings
    mask: Mask  # as the user gave it
    quality: xr.DataArray | None = None
    error: xr.DataArray | float | None = None
    codes: Sequence[float] = ()  # for gaps, in the units of `data`
    rejected: tuple[int, int] | None = None  # how many readings failed a test, and of how many
    seen: xr.DataArray | None = None  # the pixels that had a reading, if some have lost them all

    @property
    def wanted(self) -> Mask:
        """The mask to fill with."""
        return self.seen if self.mask is None else self.mask


def check_some_pass(rejected: int, readings: int) -> tuple[int, int]:
    """The two counts, unless no reading is left."""
    if rejected == readings > 0:
        raise ValueError(
            f"None of the {readings:,} readings passes --keep. "
            "Its tests say which to keep, and all must hold: loosen or reverse them."
        )
    return rejected, readings
