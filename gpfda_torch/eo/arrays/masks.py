"""Where values are wanted."""

from collections.abc import Hashable, Sequence
from typing import Literal, TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from gpfda_torch.eo.arrays.alignment import aligned

Mask: TypeAlias = xr.DataArray | NDArray[np.bool_] | Literal["all"] | None


def read_mask(mask: Mask, frame: xr.DataArray, levels: Sequence[Hashable]) -> xr.Variable | None:
    """`mask` as flags over the spatial dimensions of `frame`, and any of its `levels`.

    `frame` is one date of the data, and has no length-one dimensions.
    """
    if mask is None:
        return None
    image = frame.isel(dict.fromkeys(levels, 0))
    if isinstance(mask, str):
        if mask != "all":
            raise ValueError(f'The mask {mask!r} is unknown. Pass "all", a boolean array or None.')
        return xr.Variable(image.dims, np.ones(image.shape, dtype=bool))

    if isinstance(mask, xr.DataArray):
        image = frame.isel({dim: 0 for dim in levels if mask.sizes.get(dim, 1) == 1}, drop=True)
        flags = _aligned(mask.squeeze(), image)
    else:
        flags = np.asarray(mask)
        image = frame if flags.squeeze().ndim == frame.ndim else image
    if flags.squeeze().shape != image.shape:
        raise ValueError(
            f"The mask has shape {flags.shape}, but one image has shape {image.shape}. "
            f"Pass a mask over {list(image.dims)}, in that order."
        )
    if flags.dtype != bool:
        raise ValueError(
            f"The mask holds {flags.dtype}, but must be boolean. "
            "Pass a comparison that is true where values are wanted, such as mask == 1."
        )
    if not flags.any():
        raise ValueError("The mask is false everywhere. Make it true where values are wanted.")
    return xr.Variable(image.dims, flags.reshape(image.shape).copy())


def _aligned(mask: xr.DataArray, image: xr.DataArray) -> NDArray:
    """The mask's values in the order of the image's dimensions and labels."""
    if set(mask.dims) != set(image.dims):
        raise ValueError(
            f"The mask has dimensions {list(mask.dims)} and shape {mask.shape}, but one image has "
            f"{list(image.dims)}. Pass a mask over those alone."
        )
    return aligned(mask, image, "mask").values
