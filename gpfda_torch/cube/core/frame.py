"""The coordinates in which a cube is modelled."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gpfda_torch.support.geometry import euclidean, spacing


@dataclass(frozen=True)
class Frame:
    """Sites and times in typical steps from an origin, so that the user's units do not matter."""

    lonlat: bool
    centre: tuple[float, ...]
    site_step: float  # in km if `lonlat`
    start: float
    time_step: float

    @classmethod
    def of(cls, sites: NDArray, times: NDArray, seen: NDArray[np.bool_], lonlat: bool) -> "Frame":
        """The frame of (N, 2) `sites`, of which those `seen` set the step, and (T,) `times`."""
        points = euclidean(sites, lonlat, centred=False)
        centre = points.mean(axis=0)
        site_step = spacing(points[seen] - centre)
        time_step = float(np.median(np.diff(times))) if len(times) > 1 else 1.0
        return cls(bool(lonlat), tuple(centre.tolist()), site_step, float(times[0]), time_step)

    def points(self, sites: NDArray) -> NDArray[np.float64]:
        """From (N, 2) to (N, d)."""
        return (euclidean(sites, self.lonlat, centred=False) - self.centre) / self.site_step

    def steps(self, times: NDArray) -> NDArray[np.float64]:
        """From (T,) to (T,)."""
        return (np.asarray(times, dtype=np.float64) - self.start) / self.time_step
