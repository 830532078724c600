"""Which covariates are worth their cost, judged before any fit with them."""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from gpfda_torch.cube.covariates.encoding import Encoded
from gpfda_torch.cube.screen.surroundings import Surroundings, some_cells

MOST_CUBES, _MOST_COORDINATES = 4, 3  # which keeps the cost for each variable bounded
LEAST_SEEN = 0.01  # of the gaps, in which a covariate must have values
LEAST_SEEN_COORDINATE = 0.9  # of an image's gaps, since the covariance cannot do without it
_LEAST_COORDINATE_GAIN = 0.01  # of the variance that those before it leave
_PAIRS = 4000


def seen_in_gaps(tables: Mapping[str, Encoded], curves: Tensor, share: float) -> dict[str, Encoded]:
    """Those that have values in at least this `share` of the gaps of `curves`, (N, T)."""
    gaps = curves.isnan()
    return {
        name: own for name, own in tables.items() if (own.seen & gaps).sum() >= share * gaps.sum()
    }


def informative_cubes(cubes: Mapping[str, Encoded], curves: Tensor) -> list[str]:
    """Those that best explain the anomalies of `curves`, (N, T)."""
    if not cubes:
        return []
    names, cells = list(cubes), some_cells(~curves.isnan())
    tables = [
        curves,
        *(cubes[name].values.masked_fill(curves.isnan(), torch.nan) for name in names),
    ]
    target, *others = (_interaction(table).flatten()[cells].double() for table in tables)
    chosen = _forward_selection(target[:, None], torch.stack(others, dim=1), MOST_CUBES, None)
    return [names[k] for k in chosen]


def informative_coordinates(
    maps: Mapping[str, Encoded], curves: Tensor, surroundings: Surroundings
) -> dict[str, float]:
    """The maps in which adjacent sites differ as their `curves` do, with a factor for each.

    Times its factor, a map differs between adjacent sites by about one step.
    """
    seen = np.flatnonzero((~curves.isnan()).any(1).cpu().numpy())
    if not maps or len(seen) < 3:
        return {}
    among = Surroundings(surroundings.points[seen], surroundings.times, curves.device).sites
    rows = torch.as_tensor(seen, device=curves.device)
    first, second = (
        rows[:: 1 + len(seen) // _PAIRS],
        rows[among.index[:: 1 + len(seen) // _PAIRS, 1]],
    )
    values = torch.cat([own.values for own in maps.values()], dim=1).double()
    steps, names = values[first] - values[second], list(maps)
    chosen = _forward_selection(
        curves[first] - curves[second], steps, _MOST_COORDINATES, _LEAST_COORDINATE_GAIN
    )
    return {names[k]: float(steps[:, k].square().mean().rsqrt()) for k in chosen}


def _interaction(table: Tensor) -> Tensor:
    """Less the date means and, if there are several dates, the site means."""
    table = table - table.nanmean(0) * (len(table) > 1)
    return table - table.nanmean(1, keepdim=True) * (table.size(1) > 1)


def _forward_selection(
    targets: Tensor, features: Tensor, most: int, least_gain: float | None
) -> list[int]:
    """Features, of (n, F), in the order in which they explain the (n, R) `targets`, NaN if unknown.

    Each target has its own coefficients. A feature that repeats others is left out, as is one
    that gains no more than chance and `least_gain`, if that is given.
    """
    known, left = (~targets.isnan()).to(targets), targets.nan_to_num()
    sizes, chosen = features.square().sum(0), []
    chance = 4 * float(known.any(0).sum() / known.sum().clamp(min=1))
    for _ in range(most):
        is_new = features.square().sum(0) > 1e-6 * sizes  # no copy or sum of those before it
        products, squares = features.mT @ left, (features.square().mT @ known).clamp(min=1e-300)
        gains = (products.square() / squares).sum(1) / left.square().sum().clamp(min=1e-300)
        best = int(gains.where(is_new, -1).argmax())
        if not is_new[best] or (least_gain is not None and gains[best] <= least_gain + chance):
            break
        chosen.append(best)
        own = features[:, best, None]
        left = left - known * own * (products / squares)[best]
        features = features - own * (own.mT @ features) / own.square().sum()
    return chosen
