"""Which readings a validation hides, and which it does not believe."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from gpfda_torch.cube.screen.suspects import doubted_readings
from gpfda_torch.eo.arrays.cube import Cube
from gpfda_torch.eo.arrays.peers import share_gaps
from gpfda_torch.eo.arrays.readings import readings_of
from gpfda_torch.eo.arrays.survey import Survey
from gpfda_torch.eo.arrays.transforms import Transform
from gpfda_torch.support.clouds import hide_patches
from gpfda_torch.support.geometry import euclidean


def choose_hidden(cube: Cube, seed: int) -> NDArray[np.bool_]:
    """The observed cells to score on, (T, N): at least one, and never all."""
    points = euclidean(cube.sites, cube.lonlat)
    return hide_patches(points, candidates(cube), np.random.default_rng(seed))


def without(cube: Cube, hidden: NDArray[np.bool_], name: str) -> Cube:
    """`cube` with gaps at the `hidden` cells, also in the variables that share its gaps.

    So has a covariate that is the variable `name` itself, as it was before a selection or a mask.
    """
    gaps, covariates = np.isnan(cube.values), dict(cube.covariates)
    for predictor, table in cube.covariates.items():
        if predictor.filled:
            together = share_gaps(gaps, np.isnan(table))
        else:
            namesake = predictor.name in (name, f"{name} (2)") and table.shape == gaps.shape
            together = namesake and np.array_equal(table[hidden], cube.values[hidden])
        if together:
            covariates[predictor] = np.where(hidden, np.nan, table)
    return replace(cube, values=np.where(hidden, np.nan, cube.values), covariates=covariates)


def candidates(cube: Cube) -> NDArray[np.bool_]:
    """The readings that may be hidden, (T, N)."""
    return ~np.isnan(cube.values) & cube.wanted


def doubted(survey: Survey, transform: Transform) -> NDArray[np.bool_]:
    """The bad readings, (T, N), as the surveyed cube shows them without a fit."""
    cube = replace(survey.cube, covariates={})
    circle = survey.circle and survey.circle.fitted_to(cube.values)
    return np.logical_or.reduce(
        [
            merged.of_readings(
                doubted_readings(cube.sites, merged.times, merged.means, cube.lonlat, hints)
            )
            for merged, hints in readings_of(cube, transform.fitted_to(cube.values), circle, False)
        ]
    )
