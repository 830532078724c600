"""A table as the Gaussian models take it: on their scale, one row to a time, with its hints."""

import math
from typing import Literal, NamedTuple, TypeAlias, get_args

import numpy as np
from numpy.typing import NDArray

from gpfda_torch.cube.core.covariate import Covariate
from gpfda_torch.cube.screen.hints import Hints
from gpfda_torch.eo.arrays.cube import Cube
from gpfda_torch.eo.arrays.directions import Circle
from gpfda_torch.eo.arrays.repeats import Repeats
from gpfda_torch.eo.arrays.transforms import Transform

Outliers: TypeAlias = Literal["ignore", "flag", "replace", "trust"]


class Readings(NamedTuple):
    """What one Gaussian model takes."""

    merged: Repeats
    hints: Hints


def check_outliers(outliers: object) -> None:
    if not isinstance(outliers, str) or outliers not in get_args(Outliers):
        raise ValueError(
            f'outliers={outliers!r} is unknown. Pass "ignore", "flag", "replace" or "trust".'
        )


def readings_of(
    cube: Cube, transform: Transform, circle: Circle | None, trust: bool, tile: bool = False
) -> list[Readings]:
    """One for a quantity, and one for each component of a direction."""
    error, bounds = scaled_error(cube, transform), transform.scaled_bounds(cube.values.dtype)
    if circle is None:
        scaled = transform.forward(cube.values)
        tables = [scaled if transform.is_identity else scaled.clip(*bounds)]
    else:
        tables = circle.components(cube.values)
        error = None if error is None else circle.radians(error) / math.sqrt(2)
    parts = [Repeats(cube.times, table) for table in tables]
    quality = cube.layers.get("quality")
    if quality is not None:
        quality = parts[0].common(quality) if cube.classes else parts[0].average(quality)
    error = None if error is None else parts[0].error_of_means(error)
    hints = Hints(quality, cube.classes, error, bounds, trust, tile, covariates=_covariates(cube))
    return [Readings(part, hints) for part in parts]


def _covariates(cube: Cube) -> tuple[Covariate, ...]:
    found = []
    for predictor, values in cube.covariates.items():
        for name, table in predictor.scaled(values).items():
            if len(table) > 1:
                merged = Repeats(cube.times, table)
                table = merged.common(table) if predictor.classes else merged.means
            found.append(Covariate(name, table, predictor.classes))
    return tuple(found)


def scaled_error(cube: Cube, transform: Transform) -> NDArray | None:
    """Each reading's known std on the transform's scale, (T, N), and NaN in the gaps."""
    if (error := cube.layers.get("error")) is None:
        return None
    error = np.where(np.isnan(cube.values), np.nan, error)
    return error / (cube.values.astype(np.float64) + transform.offset) if transform.log else error
