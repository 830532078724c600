"""The hyperparameters of a `ResponseModel`, as its mode alone or as draws from its posterior."""

import math
from typing import NamedTuple

import pandas as pd
import torch
from torch import Tensor

from gpfda_torch.inference.optim.coordinates import Coordinates
from gpfda_torch.models.function_on_function import nuts
from gpfda_torch.models.function_on_function.model import ResponseModel
from gpfda_torch.models.function_on_function.pairs import Pairs
from gpfda_torch.models.function_on_function.posterior import log_posterior

_MOST_AVERAGED = 200


class Draws(NamedTuple):
    """D raw `points` for predictions to average over. A mode is one point, with no tables."""

    points: Tensor  # (D, p)
    problem: str | None  # why they did not converge
    table: pd.DataFrame | None = None  # all the draws in the user's units, by chain and draw
    r_hat: pd.Series | None = None
    effective_size: pd.Series | None = None


def sample_posterior(
    model: ResponseModel,
    pairs: Pairs,
    lengths: tuple[int, int, int],
    seed: int,
    progress: bool | None,
) -> Draws:
    """Run chains from the model's values, and leave it at their medians.

    `lengths` are the numbers of chains, of draws in each, and of warm-up steps.
    """
    chains = nuts.sample(model, lambda: log_posterior(model, pairs), *lengths, seed, progress)
    points, coordinates, values = chains.points.flatten(0, 1), Coordinates(model), []
    for point in points:
        coordinates.move_to(point)
        values.append(model.values())
    coordinates.move_to(points.quantile(0.5, dim=0))

    draws = torch.stack(values).cpu()
    index = pd.MultiIndex.from_product(map(range, lengths[:2]), names=["chain", "draw"])
    logs = draws.log().where((draws > 0).all(0), draws)
    found = nuts.diagnose(logs.view_as(chains.points), chains.divergences)
    return Draws(
        points[:: math.ceil(len(points) / _MOST_AVERAGED)],
        found.problem and f"{found.problem}. Raise n_draws and n_warmup",
        pd.DataFrame(draws.numpy(), index, model.names),
        pd.Series(found.r_hat.numpy(), model.names),
        pd.Series(found.effective_size.numpy(), model.names),
    )
