"""A covariance on the Earth's surface."""

import torch
from torch import Tensor

from gpfda_torch.kernels.warped import WarpedKernel
from gpfda_torch.support.geometry import geocentric
from gpfda_torch.support.tensors import check_floating, require_float64


class GeocentricKernel(WarpedKernel):
    r"""``base_kernel`` on longitude and latitude: :math:`k(p(x), p(x'))`.

    :math:`p` gives the position on the WGS84 ellipsoid, as three coordinates in km from the
    Earth's centre. Distances are thus chords, on which every kernel stays positive definite, and
    neither the date line nor a pole is special.

    Inputs are ``(..., n, 2)``: degrees east, in any convention, then degrees north, from -90 to
    90. Learned inducing points must keep to those latitudes too.

    Args:
        base_kernel: The kernel :math:`k`, on three columns. Its length scale is in km, so start it
            near the distances between the sites: GPyTorch's default is under 1.
        **kwargs: GPyTorch's usual keywords.

    Example:
        >>> from gpytorch.kernels import RBFKernel
        >>> kernel = GeocentricKernel(RBFKernel().initialize(lengthscale=111.3))
        >>> kernel(torch.tensor([[179.5, 0.0], [-179.5, 0.0]])).to_dense().detach()
        tensor([[1.0000, 0.6064],
                [0.6064, 1.0000]])
    """

    def _warp(self, x1: Tensor, x2: Tensor) -> tuple[Tensor, Tensor]:
        left = _positions(x1)
        left, right = self._recentred(left, left if x2 is x1 else _positions(x2))
        return left.to(x1.dtype), right.to(x2.dtype)


def _positions(x: Tensor) -> Tensor:
    if x.size(-1) != 2:
        raise ValueError(
            f"GeocentricKernel needs longitude and latitude, not {x.size(-1)} input columns."
        )
    check_floating(x)
    require_float64("GeocentricKernel", x.device)
    # In float32, positions this far from the centre would be rounded to half a metre.
    lonlat = x.to(torch.float64, copy=True)
    longitude, latitude = lonlat[..., 0], lonlat[..., 1]
    if (beyond := latitude.abs() > 90).any():
        raise ValueError(
            f"Latitudes must be within ±90 degrees, not {latitude[beyond][0].item()}. "
            "The columns are longitude, then latitude."
        )
    # Equivalent coordinates (longitude ± 360, any longitude at a pole) must give exactly the same
    # position, because a rough kernel magnifies a rounding error in a distance of zero.
    lonlat[..., 0] = (longitude % 360).masked_fill(latitude.abs() == 90, 0)
    return geocentric(lonlat)
