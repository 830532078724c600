"""Curves in long form whose labels are sites, in the plane or on the globe."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpfda_torch.inference.likelihood.model import Replicates
from gpfda_torch.models.common.arrays import as_array
from gpfda_torch.models.pace.long_form import LongForm, observed_rows
from gpfda_torch.support.geometry import geocentric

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


class SitedCurves(NamedTuple):
    """Curves at N distinct sites."""

    sites: Tensor  # (N, d), sorted, in the user's coordinates
    positions: Tensor  # the same in Euclidean space, which for longitudes and latitudes is (N, 3)
    rows: LongForm

    def readings(self) -> Replicates:
        """The rows as a `CPACEKernel` takes them: their site, then their time."""
        rows = self.rows
        return Replicates(torch.column_stack([self.sites[rows.index], rows.t]), rows.y[None])


def sited_curves(sites: Any, t: Any, y: Any, lonlat: bool, device: torch.device) -> SitedCurves:
    """Check the arguments of `CPACE.fit`. With `lonlat`, all names of a place are one site."""
    given = as_array("sites", sites)
    given = given[:, None] if given.ndim == 1 else given
    if given.ndim != 2 or not given.shape[1]:
        raise ValueError(f"sites must have shape (n,) or (n, d), not {given.shape}.")
    finite, index = np.isfinite(given).all(1), np.full(len(given), -1)
    known = canonical(torch.from_numpy(given[finite])).numpy() if lonlat else given[finite]
    distinct, inverse = np.unique(known, axis=0, return_inverse=True)
    index[finite] = inverse.ravel()
    rows = observed_rows("sites", index, len(distinct), t, y, device)
    points = torch.as_tensor(distinct, device=device)
    return SitedCurves(points, geocentric(points) if lonlat else points, rows)
