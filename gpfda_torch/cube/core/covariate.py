"""Another variable, which informs the one that is filled."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray


class Covariate(NamedTuple):
    """Values on the dates and sites of a (T, N) table, with NaN in their own gaps."""

    name: str
    values: NDArray[np.floating]  # a cube, (T, N), a static map, (1, N), or a series, (T, 1)
    classes: bool = False  # whether the values are labels
