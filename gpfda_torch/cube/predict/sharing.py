"""One search for neighbours, for several variables under the same clouds."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpfda_torch.cube.predict.blocks import Window

_MOST_DIFFERENT = 0.02  # of the readings, and of the wanted cells


class SweepTask(NamedTuple):
    """All that decides the blocks of a sweep, but for its covariance."""

    familiar: bool
    points: NDArray  # (N, d)
    times: NDArray  # (T,)
    observed: NDArray[np.bool_]  # (N, T)
    wanted: NDArray[np.bool_]  # (N, T)

    def is_like(self, other: "SweepTask") -> bool:
        """Whether the blocks found for the `other` will do for this one."""
        grids = (self.points, other.points), (self.times, other.times)
        cells = (self.observed, other.observed), (self.wanted, other.wanted)
        return (
            self.familiar == other.familiar
            and all(np.array_equal(*pair) for pair in grids)
            and all(
                (ours != theirs).sum() <= _MOST_DIFFERENT * ours.sum() for ours, theirs in cells
            )
        )


@dataclass
class SharedBlocks:
    """The blocks of one sweep, which later ones take if their gaps are nearly the same.

    That is always valid, since a neighbour without a reading gets no weight.
    """

    task: SweepTask | None = None  # for which they were found
    windows: list[Window] = field(default_factory=list)
