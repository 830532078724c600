"""The two bases of a fit, from the user's domain and times."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpfda_torch.basis.bspline import BSplineBasis
from gpfda_torch.basis.finite_element import FiniteElements, diagonalise
from gpfda_torch.basis.mesh import spacing_for, triangulate
from gpfda_torch.basis.polygon import Polygon
from gpfda_torch.models.common.arrays import as_array
from gpfda_torch.support.memory import require_room

_MARGIN = 0.1
_ROUNDING = 1e-6  # of the range: float32 times may be this far outside it


def box_around(sites: Tensor) -> Tensor:
    """The lowest and the highest corner of the default domain, (2, 2)."""
    low, high = sites.aminmax(dim=0)
    if not (margin := _MARGIN * (high - low).max()):
        raise ValueError(f"All sites are at {low.tolist()}, which gives no default boundary.")
    return torch.stack([low - margin, high + margin])


def within_box(sites: Tensor, box: Tensor) -> Tensor:
    """The points of `box` that are nearest to `sites`, with a warning if some lie outside it."""
    nearest = sites.clamp(*box)
    is_outside = ((nearest - sites).abs() > _ROUNDING * (box[1] - box[0]).max()).any(1)
    if outside := is_outside.nonzero()[:, 0].tolist():
        warnings.warn(
            f"{len(outside)} of the {len(sites)} sites lie outside the default boundary, such as "
            f"sites[{outside[0]}] = {sites[outside[0]].tolist()}. They get the values at its "
            "nearest point, and bands do not widen. Give a boundary that holds them.",
            stacklevel=4,
        )
    return nearest


def elements_for(boundary: Any, holes: Any, sites: Tensor, nodes: int) -> FiniteElements:
    """About `nodes` elements on the domain, which by default is a box around `sites`."""
    if boundary is None:
        (left, bottom), (right, top) = box_around(sites).tolist()
        boundary = [[left, bottom], [right, bottom], [right, top], [left, top]]
    rings = [as_array(f"holes[{k}]", hole) for k, hole in enumerate(() if holes is None else holes)]
    polygon = Polygon.of(as_array("boundary", boundary), rings)
    spacing = spacing_for(polygon, nodes)
    mesh = triangulate(polygon, spacing)
    remedy = "Lower n_nodes, or give the boundary fewer vertices."
    require_room("The mesh", len(mesh[0]), 8, sites.device, remedy)
    return FiniteElements.on(polygon, mesh, spacing, sites.device)


@dataclass(frozen=True, eq=False)
class TimeModes:
    """Combinations of B-splines: orthonormal over the observed times, and in their curvature."""

    splines: BSplineBasis
    modes: Tensor  # (M, M): the B-spline coefficients of each
    roughness: Tensor  # (M,): the mean square of the second derivative, on the unit interval

    @classmethod
    def of(cls, domain: tuple[float, float], times: Tensor, size: int) -> "TimeModes":
        """`size` splines on `domain`, for at least as many distinct `times`, in rising order."""
        order, observed = min(size, 4), times.cpu().numpy()
        # Knots at observed times, and none at the first or last two, keep the design regular.
        spread = observed[np.linspace(0, len(times) - 1, size).round().astype(int)]
        splines = BSplineBasis(domain, order=order, knots=spread[2:-2])
        design = splines(times)
        gram = design.mT @ design / len(times)
        with torch.device("cpu"):
            curvature = splines.penalty(2) if order > 2 else torch.zeros(2, 2)
        penalty = curvature.to(gram) * (domain[1] - domain[0]) ** 3
        roughness, modes = diagonalise(penalty, gram)
        roughness[:2] = 0  # straight lines
        return cls(splines, modes, roughness)

    def __call__(self, t: Tensor) -> Tensor:
        """From times within the domain, (r,), to (r, M)."""
        first, last = self.splines.domain
        slack = _ROUNDING * (last - first)
        if len(beyond := t[(t < first - slack) | (t > last + slack)]):
            raise ValueError(
                f"t holds {beyond[0].item():.10g}, outside the fitted range {first:.10g} to "
                f"{last:.10g}. Splines do not forecast: use FTSM or GPR for that."
            )
        return self.splines(t) @ self.modes
