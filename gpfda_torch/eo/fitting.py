"""What `fill` and `validate` check and read before a fit."""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial

import torch

from gpfda_torch.eo.arrays.levels import Level
from gpfda_torch.eo.arrays.markers import Missing, checked_missing
from gpfda_torch.eo.arrays.readings import Outliers, check_outliers
from gpfda_torch.eo.arrays.survey import Survey
from gpfda_torch.eo.arrays.transforms import Bounds, Transform, TransformName
from gpfda_torch.eo.dask.sampling import sample
from gpfda_torch.eo.memory import require_room
from gpfda_torch.support.checks import checked_count
from gpfda_torch.support.tensors import checked_device


def check_options(
    transform: TransformName,
    bounds: Bounds,
    seed: int,
    device: str | torch.device | None,
    missing: Missing = None,
    outliers: Outliers = "ignore",
) -> Transform:
    """Refuse options that would fail later, and less clearly."""
    checked_count("seed", seed, least=0)
    checked_device(device or "cpu")
    checked_missing(missing)
    check_outliers(outliers)
    return Transform.from_options(transform, bounds)


def survey(
    level: Level, transform: Transform, seed: int, outliers: Outliers, known: Iterable[float] = ()
) -> Survey:
    """Of all of `level`, or of a sample if it is chunked."""
    return Survey.of(level, partial(sample, seed=seed), transform, outliers == "trust", known)


def surveys(
    levels: Sequence[Level], transform: Transform, seed: int, outliers: Outliers
) -> Iterator[Survey]:
    """What to fit each level to, one at a time."""
    require_room(levels)
    if not levels[0].is_lazy:  # a fault in the last level must not wait for the fits of the others
        for level in levels[1:]:
            survey(level, transform, seed, outliers)
    anything = False
    for level in levels:
        found = survey(level, transform, seed, outliers)
        found.warn()
        anything |= not found.cube.is_empty
        yield found
    if not anything:
        raise nothing_observed()


def nothing_observed() -> ValueError:
    return ValueError(
        "The data have no finite values: all are NaN, so there is nothing to learn from. "
        "Choose a variable, region or period with some observations."
    )
