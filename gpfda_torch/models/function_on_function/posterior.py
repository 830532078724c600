"""Finding the posterior mode of a `ResponseModel`, and predicting from many draws."""

import copy
from collections.abc import Callable

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from gpfda_torch.inference.likelihood.priors import log_prior
from gpfda_torch.inference.optim.coordinates import Coordinates
from gpfda_torch.inference.optim.hessian import curvature_of
from gpfda_torch.inference.optim.minimise import Outcome, minimise, minimise_from_best
from gpfda_torch.inference.optim.whitened import WhitenedCoordinates
from gpfda_torch.models.function_on_function.covariance import Covariance, Moments
from gpfda_torch.models.function_on_function.model import ResponseModel
from gpfda_torch.models.function_on_function.pairs import Pairs
from gpfda_torch.support.progress import progress_bar

_PILOT_CURVES = 300
_PILOT_VALUES = 600  # of sparse curves, which take a dense solver
_FEWEST_CURVES = 10
_MOST_EXACT = 4096
_SHIFTS = [
    (0.0, 0.0),
    (-1.0, -1.0),
    (-1.0, -2.5),
    (0.0, -1.0),
    (0.0, -2.5),
    (1.5, -1.0),
    (1.5, 0.5),
]
_CLEAR_GAIN = 2.7  # in the log likelihood: a test at 1% of a variance that cannot be negative
_LEAST_GAIN = 1e-4  # in the log posterior
_LEAST_GAIN_PER_VALUE = 1e-7


def log_posterior(model: ResponseModel, pairs: Pairs) -> Tensor:
    """The log density of the data and the hyperparameters."""
    return Covariance(model, pairs).log_likelihood() + log_prior(model)


def rough_fit(model: ResponseModel, pilot: Pairs) -> None:
    """Fit a pilot sample of the curves from the best of several ranges."""
    coordinates = Coordinates(model)
    shifts = []
    for pair in _SHIFTS:
        scales = {
            part.raw_lengthscale: shift
            for core, shift in zip(model.cores, pair, strict=True)
            for part in core.modules()
            if getattr(part, "has_lengthscale", False)
        }
        shifts.append(coordinates.spread(scales, 0.0))
    starts = coordinates.point() + torch.stack(shifts)
    minimise_from_best(_loss(model, pilot), coordinates, starts, restarts=1)


@torch.no_grad()
def needs_nugget(without: ResponseModel, with_it: ResponseModel, sample: Pairs) -> bool:
    """Whether the second of two fitted models is clearly the more likely."""
    # The errors of interpolation look like a nugget, so gaps stay if the exact solver is quick.
    pilot = sample if len(sample.observed) <= _MOST_EXACT else without_gaps(sample)
    plain, richer = (Covariance(model, pilot).log_likelihood() for model in (without, with_it))
    return bool(richer - plain > _CLEAR_GAIN)


def find_mode(model: ResponseModel, pairs: Pairs, pilot: Pairs, progress: bool | None) -> Outcome:
    """Move the model from its `rough_fit` to its posterior mode.

    The pilot's Hessian preconditions the fit to all the data, which needs only a few steps.
    """
    curvature = curvature_of(_loss(model, pilot), model, least=1 / len(pilot.observed))
    tolerance = max(_LEAST_GAIN / len(pairs.observed), _LEAST_GAIN_PER_VALUE)
    coordinates = WhitenedCoordinates(model, {}, {}, curvature)
    return minimise(_loss(model, pairs), coordinates, tolerance, progress=progress)


@torch.no_grad()
def averaged(
    model: ResponseModel,
    pairs: Pairs,
    points: Tensor,
    predict: Callable[[Covariance], Moments],
    progress: bool | None,
) -> Moments:
    """The moments of the mixture of predictions at each of the raw `points`, (D, p)."""
    model = copy.deepcopy(model).train()
    coordinates = Coordinates(model)
    totals: list[Tensor] = []
    with progress_bar(len(points), "Predicting", len(points) > 1 and progress) as bar:
        for point in points:
            coordinates.move_to(point)
            mean, variance, steps = predict(Covariance(model, pairs))
            if not totals:
                origin, totals = mean, [torch.zeros_like(part) for part in (mean, variance, steps)]
            shift = mean - origin  # squares about zero would lose a small spread to rounding
            terms = (shift, variance + shift.square(), steps + shift.diff().square())
            totals = [total + term / len(points) for total, term in zip(totals, terms, strict=True)]
            bar.update()
    shift, variance, steps = totals
    return Moments(origin + shift, variance - shift.square(), steps - shift.diff().square())


def pilot_of(pairs: Pairs, seed: int) -> Pairs:
    """A subsample of the curves that has a cheap likelihood, once `without_gaps` has had it."""
    n, count = len(pairs.x), len(pairs.observed)
    is_sparse = 3 * count < pairs.y.numel()
    size = max(_FEWEST_CURVES, _PILOT_VALUES * n // count) if is_sparse else _PILOT_CURVES
    rows = np.sort(np.random.default_rng(seed).permutation(n)[:size])
    return pairs.take(torch.as_tensor(rows, device=pairs.x.device))


def without_gaps(pilot: Pairs) -> Pairs:
    """Gaps are slow, so they are interpolated, unless the curves are sparse."""
    count = len(pilot.observed)
    if count == pilot.y.numel() or 3 * count < pilot.y.numel():
        return pilot
    t, order = pilot.t.sort()
    table = pd.DataFrame(pilot.y[:, order].mT.cpu().numpy()).interpolate(limit_direction="both")
    return Pairs(pilot.x, t.new_tensor(table.to_numpy().T), pilot.x_grid, t)


def _loss(model: ResponseModel, pairs: Pairs) -> Callable[[], Tensor]:
    count = len(pairs.observed)
    return lambda: -log_posterior(model, pairs) / count
