"""Sites given as longitude and latitude."""

import torch
from torch import Tensor

from ..long_form import LongForm

_DECIMALS = 9  # of a degree, or 0.1 mm: far more than adding 360 loses


def canonical(lonlat: Tensor) -> Tensor:
    """One name for each place, (N, 2): longitudes from -180 up to 180, and 0 at a pole.

    >>> canonical(torch.tensor([[190.0, 10.0], [25.0, 90.0]], dtype=torch.float64)).tolist()
    [[-170.0, 10.0], [0.0, 90.0]]
    """
    if lonlat.size(-1) != 2:
        raise ValueError(
            f"With lonlat=True, sites must have two columns, not {lonlat.size(-1)}: longitude, "
            "then latitude."
        )
    longitude, latitude = lonlat.unbind(-1)
    if (beyond := latitude.abs() > 90).any():
        raise ValueError(
            f"Latitudes must be within ±90 degrees, not {latitude[beyond][0].item()}. The columns "
            "of sites are longitude, then latitude."
        )
    unit = 10**_DECIMALS
    longitude = (((longitude * unit).round() + 180 * unit) % (360 * unit) - 180 * unit) / unit
    return torch.column_stack([longitude.masked_fill(latitude.abs() == 90, 0), latitude])


def merged(lonlat: Tensor, rows: LongForm) -> tuple[Tensor, LongForm]:
    """The same data, with the different names of a place made into one site."""
    points, index = canonical(lonlat).unique(dim=0, return_inverse=True)
    return points, rows._replace(index=index[rows.index], n_curves=len(points))
