"""A sample on which exact fits take little time, and the search among restarts on it."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from gpfda_torch.inference.likelihood.model import GPModel, Replicates
from gpfda_torch.inference.optim.coordinates import Coordinates
from gpfda_torch.inference.optim.minimise import loss_at, minimise_from_best
from gpfda_torch.inference.starting import Start

_PILOT_SIZE = 256
_PILOT_CLUSTERS = 8
_CANDIDATES = 48
_RESTARTS = 2


def pilot_sample(groups: Sequence[Replicates], random: np.random.Generator) -> list[Replicates]:
    """A sample that costs about as much as one group of `_PILOT_SIZE` points."""
    pilot, room = [], _PILOT_SIZE**2
    for k in random.permutation(len(groups)):
        pilot.append(_thinned(groups[k], random))
        room -= pilot[-1].size ** 2
        if room <= 0:
            break
    return pilot


def _thinned(data: Replicates, random: np.random.Generator) -> Replicates:
    """Scattered points, which show the long ranges, and clusters, which show the noise."""
    if data.size <= _PILOT_SIZE:
        return data
    chosen = random.choice(data.size, _PILOT_SIZE // 2, replace=False)
    scattered, spread = torch.as_tensor(chosen, device=data.x.device), data.x.std(0)
    points, each = data.x / spread.where(spread > 0, 1), _PILOT_SIZE // 2 // _PILOT_CLUSTERS
    clusters = [
        (points - centre).square().sum(-1).topk(each, largest=False).indices
        for centre in points[scattered[:_PILOT_CLUSTERS]]
    ]
    return data.take(torch.cat([scattered, *clusters]).unique())


def screen(
    model: GPModel,
    loss: Callable[[], Tensor],
    count: int,
    start: Start,
    random: np.random.Generator,
) -> None:
    """Leave the model at the best of a few minima of `loss`, a mean over `count` observations.

    They start from its present values, and from the best of many random variations of those.
    """
    coordinates = Coordinates(model, start.units, start.floors)
    centre = coordinates.point()
    if not len(centre):
        return
    low, high = (
        coordinates.spread({p: ends[k] for p, ends in start.ranges.items()}, 0.0) for k in (0, 1)
    )
    draws = centre.new_tensor(random.random((_CANDIDATES if (high > low).any() else 0, len(low))))
    candidates = torch.cat([centre[None], centre + low + draws * (high - low)])
    minimise_from_best(loss, coordinates, candidates, _RESTARTS)
    if len(draws):
        _leave_plateau(loss, coordinates, candidates[1:], (high > low).nonzero()[:, 0])

    # The gradient in a log-parameter vanishes far from its start, so the full fit could not bring
    # it back. Clamp such values towards the start, unless that costs the pilot's likelihood much.
    found = coordinates.point()
    clamped = found.clamp(centre + 2 * low, centre + 3 * high).where(high > low, found)
    if loss_at(loss, coordinates, found) + 2 / count < loss_at(loss, coordinates, clamped):
        coordinates.move_to(found)


def _leave_plateau(
    loss: Callable[[], Tensor], coordinates: Coordinates, candidates: Tensor, varied: Tensor
) -> None:
    """Try the candidates' values in one coordinate at a time, and go on from any that is better.

    A length scale far below the spacing of the inputs has no gradient, however good the rest.
    """
    found, rows = coordinates.point(), torch.arange(len(candidates), device=varied.device)
    trials, columns = found.repeat(len(candidates), 1), varied[rows % len(varied)]
    trials[rows, columns] = candidates[rows, columns]
    points = [found, *trials]
    best = int(np.argmin([loss_at(loss, coordinates, point) for point in points]))
    coordinates.move_to(points[best])
    if best:
        minimise_from_best(loss, coordinates, points[best][None], restarts=0)
