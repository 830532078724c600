"""One search for neighbours, for several variables under the same clouds."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from gpfda_torch.cube.predict.blocks import GapBlocks, Sizes

_MOST_DIFFERENT = 0.02  # of the readings, and of the wanted cells


@dataclass
class SharedBlocks:
    """The blocks of one sweep, which later ones take if their gaps are nearly the same.

    That is always valid, since a neighbour without a reading gets no weight.
    """

    kinds: list[tuple[Sizes, list[GapBlocks]]] = field(default_factory=list)
    wanted: NDArray[np.bool_] | None = None
    _key: tuple[bool, NDArray, NDArray, NDArray[np.bool_]] | None = None

    def start(
        self,
        familiar: bool,
        points: NDArray,
        times: NDArray,
        observed: NDArray[np.bool_],
        wanted: NDArray[np.bool_],
    ) -> None:
        """Forget any blocks, and note what the next are for."""
        self.kinds, self.wanted, self._key = [], wanted, (familiar, points, times, observed)

    def suit(
        self,
        familiar: bool,
        points: NDArray,
        times: NDArray,
        observed: NDArray[np.bool_],
        wanted: NDArray[np.bool_],
    ) -> bool:
        """Whether the blocks will do for a sweep of these (N, T) cells."""
        if self._key is None or self.wanted is None:
            return False
        alike = familiar == self._key[0], *map(np.array_equal, self._key[1:3], (points, times))
        pairs = (self._key[3], observed), (self.wanted, wanted)
        return all(alike) and all((a != b).sum() <= _MOST_DIFFERENT * b.sum() for a, b in pairs)
