"""Choosing the smoothness of α and β, and the errors' covariance, by the marginal likelihood."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from gpfda_torch.inference.likelihood.priors import log_prior
from gpfda_torch.inference.optim.coordinates import Coordinates
from gpfda_torch.inference.optim.minimise import Outcome, minimise
from gpfda_torch.models.function_on_function.pairs import Pairs
from gpfda_torch.models.function_on_function.posterior import without_gaps
from gpfda_torch.models.functional_linear.gaps import Directions, GapPosterior
from gpfda_torch.models.functional_linear.model import IntegralModel
from gpfda_torch.models.functional_linear.table import TablePosterior, TableSums

Posterior = TablePosterior | GapPosterior

_FEW_GAPS = 0.02  # a share of the values, too small for their interpolation to sway the smoothness
_MOST_TIMES = 200
_MOST_CURVES, _MOST_IN_A_CURVE = 300, 30  # with gaps, when each curve takes its own factorisation
_WHILE_FITTING, _AT_THE_END = (100, 300), (500, 2500)  # nodes in time, and terms of β
_LEAST_GAIN = 1e-3  # in the log posterior


def posterior_of(model: IntegralModel, pairs: Pairs) -> Posterior:
    """Given all the data."""
    if pairs.y.isnan().any():
        return GapPosterior(model, pairs, Directions.of(model, pairs, *_AT_THE_END))
    return TablePosterior(model, TableSums.of(model, pairs))


def find_mode(model: IntegralModel, pairs: Pairs, seed: int, progress: bool | None) -> Outcome:
    """Move the model's hyperparameters to their posterior mode.

    Long curves are thinned at random, which unlike even thinning keeps some close neighbours.
    """
    random = np.random.default_rng(seed)

    def maximise(posterior: Callable[[], Posterior], count: int) -> Outcome:
        def loss() -> Tensor:
            return -(posterior().log_likelihood() + log_prior(model)) / count

        return minimise(loss, Coordinates(model), _LEAST_GAIN / count, progress=progress)

    def with_gaps(sample: Pairs) -> Outcome:
        directions = Directions.of(model, sample, *_WHILE_FITTING)
        return maximise(lambda: GapPosterior(model, sample, directions), len(sample.observed))

    table = without_gaps(pairs)
    if table.y.isnan().any():  # too sparse to interpolate, so the terms of β come from a first fit
        with_gaps(sample := _thinned_curves(pairs, random))
        return with_gaps(sample)
    sums = TableSums.of(model, _thinned_times(table, random))
    outcome = maximise(lambda: TablePosterior(model, sums), sums.n_curves * len(sums.t))
    if len(pairs.observed) >= (1 - _FEW_GAPS) * pairs.y.numel():
        return outcome
    return with_gaps(_thinned_curves(pairs, random))


def _thinned_times(pairs: Pairs, random: np.random.Generator) -> Pairs:
    kept = np.sort(random.permutation(len(pairs.t))[:_MOST_TIMES])
    columns = torch.as_tensor(kept, device=pairs.t.device)
    return Pairs(pairs.x, pairs.y[:, columns], pairs.x_grid, pairs.t[columns])


def _thinned_curves(pairs: Pairs, random: np.random.Generator) -> Pairs:
    rows = np.sort(random.permutation(len(pairs.x))[:_MOST_CURVES])
    some = pairs.take(torch.as_tensor(rows, device=pairs.t.device))
    ranks = (some.y.new_tensor(random.random(some.y.shape)) + some.y.isnan()).argsort().argsort()
    y = some.y.masked_fill(ranks >= _MOST_IN_A_CURVE, torch.nan)
    return Pairs(some.x, y, some.x_grid, some.t).take(torch.arange(len(y), device=y.device))
