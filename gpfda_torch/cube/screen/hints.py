"""What the user says about the readings, and what screening makes of them."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpfda_torch.cube.core.covariate import Covariate


class Hints(NamedTuple):
    """What is known of the (T, N) readings besides their values, on the model's scale."""

    quality: NDArray[np.floating] | None = None  # (T, N): classes or a score, NaN if unknown
    classes: bool = False  # whether `quality` holds classes
    error: NDArray[np.floating] | None = None  # (T, N): each reading's known std, NaN if unknown
    bounds: tuple[float, float] = (-math.inf, math.inf)  # a reading on one is censored
    trust: bool = False  # whether no reading may be doubted for its value alone
    tile: bool = False  # whether these are a part of a cube, too small to show what is usual
    names: Mapping[float, str] | None = None  # of the classes that were given as text
    covariates: tuple[Covariate, ...] = ()


class Screened(NamedTuple):
    """The (T, N) readings as the Gaussian model should see them."""

    values: NDArray[np.floating]  # less any bias, and NaN for those that get no weight
    excess: NDArray[np.floating] | None  # each one's noise variance beyond the common one
    doubted: NDArray[np.bool_]  # the readings that are more likely bad than good
    summary: str = ""  # a line for the report, which counts the doubted readings
    warning: str = ""  # for the user, if those matter
