"""From a model at its defaults to a fitted one, by any inference method."""

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from sklearn.exceptions import ConvergenceWarning
from torch import Tensor

from .coordinates import Coordinates
from .exact import Exact
from .fitting import Outcome, loss_at, minimise, minimise_estimate, minimise_from_best
from .laplace import hessian_of
from .memory import MATRICES_TO_FIT
from .method import GPModel, Method, Objective, Replicates
from .newton import minimise_by_newton
from .starting import NOISE, Start
from .whitened import Curvature, WhitenedCoordinates

NOISE_FLOOR = 1e-10  # times the variance of the data: below it, rounding swamps the likelihood

_PILOT_SIZE = 256
_PILOT_CLUSTERS = 8
_START_SIZE = 600
_CANDIDATES = 48
_RESTARTS = 2
_WHITENED_GAIN = 1e-3  # in the log likelihood of all the data
_NEWTON_GAIN = 1e-4  # likewise, but what is left to gain
_MOST_FOR_NEWTON = 30  # parameters, each of which costs the information a pass of the kernel


class Fit(NamedTuple):
    """What a fit found, besides the parameters."""

    log_likelihood: float
    converged: bool


class Search(NamedTuple):
    """What the search for starting values passes on to the fit."""

    start: Start
    curvature: Curvature | None = None
    final: Outcome | None = None  # how it ended, if the values that it found are to stand

    def coordinates(self, model: GPModel) -> Coordinates:
        """The coordinates in which to go on from the model's present values."""
        if self.curvature is None:
            return Coordinates(model, self.start.units, self.start.floors)
        return WhitenedCoordinates(model, self.start.units, self.start.floors, self.curvature)


class SelfStartingModel(GPModel, ABC):
    """A model that has a better way to its starting values than `rough_fit`."""

    @abstractmethod
    def search(
        self, groups: Sequence[Replicates], random: np.random.Generator, progress: bool | None
    ) -> Search:
        """Move the parameters close to their optimum."""


def train(
    model: GPModel, method: Method, groups: Sequence[Replicates], seed: int, progress: bool | None
) -> Fit:
    """Maximise the method's log likelihood plus the model's log priors and added loss terms.

    The one fit to all the data starts from `rough_fit`, or from the model's own search.
    """
    if isinstance(method, Exact):
        method.check_room(model.covar_module, groups, MATRICES_TO_FIT)
    model.train()
    random = np.random.default_rng(seed)
    if isinstance(model, SelfStartingModel):
        search = model.search(groups, random, progress)
    else:
        search = Search(rough_fit(model, groups, random))

    model.covar_module = method._wrap(model.covar_module, groups, seed)
    search.start.inducing_points(model.covar_module)
    _absorb_in_noise(model, method._omitted_variance(model.covar_module, search.start.x))
    objective = method._objective(model, groups, seed)
    outcome = search.final or _maximise(model, objective, _count(groups), search, progress)
    if outcome.loss == math.inf:
        raise ValueError(
            "The covariance of the observations is not positive definite at the starting "
            f"values, with a noise variance of {model.likelihood.noise.min():.3g}. Allow "
            "more noise, and check that the kernel is valid and its values inside their priors."
        )
    if outcome.problem:
        message = f"The fit did not converge: {outcome.problem}. Its results may be poor."
        warnings.warn(message, ConvergenceWarning, stacklevel=4)
    with torch.no_grad():
        # Those losses are of part of the data, and an added term belongs to the last point tried.
        if search.final or objective.estimate or any(model.added_loss_terms()):
            return Fit(objective.log_likelihood().item(), outcome.problem is None)
        total = -outcome.loss * (objective.count or _count(groups))
        return Fit(total - float(_log_penalties(model)), outcome.problem is None)


def rough_fit(model: GPModel, groups: Sequence[Replicates], random: np.random.Generator) -> Start:
    """Fit the model to a small pilot sample, where exact fits take little time.

    Values at their defaults start from the data. Random variations of those are screened, and the
    best of the fits from the best few wins.
    """
    start = _start(model, groups, random)
    _screen(model, _pilot(groups, random), start, random)
    return start


def exact_loss(model: GPModel, groups: Sequence[Replicates]) -> Callable[[], Tensor]:
    """The negative log likelihood and priors per observation, at the model's present values."""
    return partial(
        penalised_loss, model, _count(groups), Exact()._objective(model, groups, 0).log_likelihood
    )


def _maximise(
    model: GPModel, objective: Objective, count: int, search: Search, progress: bool | None
) -> Outcome:
    count, coordinates = objective.count or count, search.coordinates(model)
    if objective.estimate is not None:
        noisy_loss = partial(penalised_loss, model, count, objective.estimate)
        return minimise_estimate(noisy_loss, coordinates, objective.steps, progress)
    loss = partial(penalised_loss, model, count, objective.log_likelihood)
    if objective.information and 0 < len(coordinates.point()) <= _MOST_FOR_NEWTON:
        information = objective.information

        def curvature() -> Tensor:
            of_priors = hessian_of(lambda: -_log_penalties(model), coordinates, 0.0)
            return (information(coordinates) + of_priors) / count

        reached = minimise_by_newton(loss, curvature, coordinates, _NEWTON_GAIN / count, progress)
        if reached is not None:
            return Outcome(reached)
    # Where the curvature is one, a small gain means that little is left to gain.
    tolerance = max(objective.tolerance, _WHITENED_GAIN / count if search.curvature else 0)
    outcome = minimise(loss, coordinates, tolerance, progress=progress)
    while outcome.loss == math.inf and _raise_noise(model, search.start):
        outcome = minimise(loss, coordinates, tolerance, progress=progress)
    return outcome


def penalised_loss(
    model: GPModel, count: int, log_likelihood: Callable[..., Tensor], *step: int
) -> Tensor:
    """Minus the log likelihood, the log priors and the added loss terms, over `count`."""
    return -(log_likelihood(*step) + _log_penalties(model)) / count


def _log_penalties(model: GPModel) -> Tensor:
    total = model.likelihood.raw_noise.new_zeros(())
    for term in model.added_loss_terms():
        total = total + term.loss().sum()
    for _, module, prior, closure, _ in model.named_priors():
        try:
            total = total + prior.log_prob(closure(module)).sum()
        except ValueError:  # torch's way of saying that a value is outside the support
            total = total - math.inf
    return total


def _count(groups: Sequence[Replicates]) -> int:
    return sum(data.y.numel() for data in groups)


def _start(model: GPModel, groups: Sequence[Replicates], random: np.random.Generator) -> Start:
    x = torch.cat([data.x for data in groups])
    # Each input comes with one of its replicates, in turn.
    y = torch.cat([_one_replicate_each(data) for data in groups])
    rows = torch.as_tensor(np.sort(random.permutation(len(x))[:_START_SIZE]), device=x.device)
    start = Start(x[rows], y[rows])
    start.mean(model.mean_module)
    # A response that the mean explains entirely still has a size.
    sizes = (start.residuals.square().mean().item(), 1e-20 * y.square().mean().item())
    variance = max(sizes) or 1.0
    start.kernel(model.covar_module, 0.9 * variance)
    noise = model.likelihood.noise_covar
    start.set(noise, "noise", 0.1 * variance, NOISE)
    start.floors[noise.raw_noise] = NOISE_FLOOR * variance
    if not noise.raw_noise.requires_grad and (noise.noise == 0).all():
        noise.noise = torch.full_like(noise.noise, NOISE_FLOOR * variance)
    for _, module, prior, closure, setter in model.named_priors():
        try:
            prior.log_prob(closure(module))
        except ValueError:
            if setter is not None:
                setter(module, prior.mean)
    return start


def _one_replicate_each(data: Replicates) -> Tensor:
    if len(data.y) == 1:
        return data.y[0]
    inputs = torch.arange(data.size, device=data.y.device)
    return data.y[inputs % len(data.y), inputs]


def _pilot(groups: Sequence[Replicates], random: np.random.Generator) -> list[Replicates]:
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


def _screen(
    model: GPModel, pilot: list[Replicates], start: Start, random: np.random.Generator
) -> None:
    coordinates = Coordinates(model, start.units, start.floors)
    centre = coordinates.point()
    if not len(centre):
        return
    low, high = (
        coordinates.spread({p: ends[k] for p, ends in start.ranges.items()}, 0.0) for k in (0, 1)
    )
    draws = centre.new_tensor(random.random((_CANDIDATES if (high > low).any() else 0, len(low))))
    candidates = torch.cat([centre[None], centre + low + draws * (high - low)])
    loss = exact_loss(model, pilot)
    minimise_from_best(loss, coordinates, candidates, _RESTARTS)
    if len(draws):
        _leave_plateau(loss, coordinates, candidates[1:], (high > low).nonzero()[:, 0])

    # A logarithm that has run far down has no slope left on which the whole data could bring it
    # back. So values from the data are drawn in again, where that costs the pilot next to nothing.
    found = coordinates.point()
    drawn_in = found.clamp(centre + 2 * low, centre + 3 * high).where(high > low, found)
    if loss_at(loss, coordinates, found) + 2 / _count(pilot) < loss_at(loss, coordinates, drawn_in):
        coordinates.move_to(found)


def _leave_plateau(
    loss: Callable[[], Tensor], coordinates: Coordinates, candidates: Tensor, varied: Tensor
) -> None:
    """Try the candidates' values in one coordinate at a time, and go on from any that is better.

    A length scale far below the spacing of the inputs has no slope, however well the rest fit.
    """
    found, rows = coordinates.point(), torch.arange(len(candidates), device=varied.device)
    trials, columns = found.repeat(len(candidates), 1), varied[rows % len(varied)]
    trials[rows, columns] = candidates[rows, columns]
    points = [found, *trials]
    best = int(np.argmin([loss_at(loss, coordinates, point) for point in points]))
    coordinates.move_to(points[best])
    if best:
        minimise_from_best(loss, coordinates, points[best][None], restarts=0)


def _absorb_in_noise(model: GPModel, variance: float) -> None:
    """Add to a free noise the variance that an approximation takes from the pilot's signal.

    With only the pilot's noise to explain it, the fit would start far from its optimum, and could
    end at length scales so long or short that all is noise and no slope leads back.
    """
    noise = model.likelihood.noise_covar
    if variance > 0 and noise.raw_noise.requires_grad:
        noise.noise = noise.noise.detach() + variance


def _raise_noise(model: GPModel, start: Start) -> bool:
    """Try a hundred times the noise, if it is free and still below the variance of the data."""
    noise = model.likelihood.noise_covar
    floor = start.floors[noise.raw_noise]
    if not noise.raw_noise.requires_grad or noise.noise.min() > floor / NOISE_FLOOR:
        return False
    noise.noise = 100 * noise.noise.detach().clamp_min(floor)
    return True
