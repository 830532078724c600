"""The tables, derived from covariates, that are kriged beside the variable itself.

Each is predicted in the variable's gaps, from the variable's neighbours and with its weights. Where
the true value is known, the error shows how the variable's own prediction errs.
"""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from gpfda_torch.cube.covariates.encoding import Encoded
from gpfda_torch.cube.screen.surroundings import Surroundings

PER_CUBE, PER_MAP = 4, 3
_MOST_SQUARE = 16.0
_MOST_INDICATORS = 8  # of a map's commonest classes
_DATE_PRIOR = 0.05  # a ridge on a date's coefficients, as a share of a clear date's information


class Columns(NamedTuple):
    """R columns of C covariates, of which the first K are cubes."""

    values: Tensor  # (N, T, R)
    owner: Tensor  # (R,): the covariate of each
    seen: Tensor  # (N, T, C)
    levels: Tensor  # (N, T, K): the cubes' own values


def build_columns(
    cubes: Mapping[str, Encoded],
    date_means: Tensor,
    maps: Mapping[str, Encoded],
    curves: Tensor,
    surroundings: Surroundings,
) -> Columns:
    """For anomalies `curves`, (N, T), and `cubes` whose `date_means` are (K, T).

    A cube gives its anomaly, that smoothed in space and in time, so that the dependence may differ
    by scale, and its square. A map gives itself, and its regression on each date at two scales.
    """
    tables: list[Tensor] = []
    for cube, mean in zip(cubes.values(), date_means.float(), strict=True):
        anomaly = cube.values - mean
        squares = cube.values.square().clamp_(max=_MOST_SQUARE) - mean.square()
        smooth = surroundings.sites.total(anomaly), surroundings.dates.total(anomaly.T).T
        tables += [anomaly, *smooth, squares]
    if maps:
        trust, changes = (~curves.isnan()).float(), curves.float()
        level = changes.nansum(1, keepdim=True) / (trust.sum(1, keepdim=True) + 1)
        changes = (changes - level * (curves.size(1) > 1)).nan_to_num_()
        local = trust * (changes - surroundings.wide_average(changes, trust))
        for own in maps.values():
            design = _design(own)
            detail = design - surroundings.wide_average(design, torch.ones_like(design))
            fits = _by_date(design, changes, trust), _by_date(detail, local, trust)
            tables += [own.values.expand_as(curves), *(design @ fit for fit in fits)]
    counts = [PER_CUBE] * len(cubes) + [PER_MAP] * len(maps)
    owner = [c for c, count in enumerate(counts) for _ in range(count)]
    seen = [own.seen.expand_as(curves) for own in (*cubes.values(), *maps.values())]
    levels = [own.values for own in cubes.values()]
    return Columns(
        torch.stack(tables, dim=-1),
        torch.tensor(owner, device=curves.device),
        torch.stack(seen, dim=-1),
        torch.stack(levels, dim=-1) if levels else tables[0].new_zeros(*curves.shape, 0),
    )


def _design(own: Encoded) -> Tensor:
    """The regressors of a map, (N, F): its values, or indicators of its commonest classes."""
    if own.labels is None:
        return own.values
    return (own.labels == torch.arange(_MOST_INDICATORS, device=own.labels.device)).float()


def _by_date(design: Tensor, values: Tensor, trust: Tensor) -> Tensor:
    """Ridge coefficients, (F, T), of each date's `values` on the `design` and a constant."""
    design = torch.nn.functional.pad(design.double(), (0, 1), value=1)
    pairs = (design[:, :, None] * design[:, None]).flatten(1)
    gram = (trust.double().mT @ pairs).unflatten(1, (design.size(1), -1))
    ridge = _DATE_PRIOR * design.var(0, correction=0) * trust.sum(0).max() + 1e-6
    right = (trust * values).double().mT @ design
    return torch.linalg.solve(gram + ridge.diag(), right)[:, :-1].mT.float()
