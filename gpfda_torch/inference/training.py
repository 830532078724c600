"""From a model at its defaults to a fitted one, by any inference method."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpfda_torch.inference.convergence import warn_of
from gpfda_torch.inference.likelihood.method import GPModel, Method, Objective, Replicates
from gpfda_torch.inference.likelihood.priors import log_penalties
from gpfda_torch.inference.methods.exact import Exact
from gpfda_torch.inference.optim.coordinates import Coordinates
from gpfda_torch.inference.optim.hessian import hessian_of
from gpfda_torch.inference.optim.minimise import Outcome, minimise, minimise_estimate
from gpfda_torch.inference.optim.newton import minimise_by_newton
from gpfda_torch.inference.optim.whitened import Curvature, WhitenedCoordinates
from gpfda_torch.inference.pilot import pilot_sample, screen
from gpfda_torch.inference.starting import NOISE, Start
from gpfda_torch.support.memory import MATRICES_TO_FIT

NOISE_FLOOR = 1e-10  # times the variance of the data: below it, rounding swamps the likelihood

_START_SIZE = 600
_ROUNDING_MARGIN = 10  # Cholesky fails at a noise of about 2 √n ε times the kernel's variance
_WHITENED_GAIN = 1e-3  # in the log likelihood of all the data
_NEWTON_GAIN = 1e-4  # likewise, but what is left to gain
_MOST_FOR_NEWTON = 12  # parameters: the information matrix evaluates the kernel once for each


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
    noise = model.likelihood.noise_covar
    may_add_noise = isinstance(method, Exact) and (
        noise.raw_noise.requires_grad or not noise.noise.any()
    )
    random = np.random.default_rng(seed)
    if isinstance(model, SelfStartingModel):
        search = model.search(groups, random, progress)
    else:
        search = Search(rough_fit(model, groups, random))

    model.covar_module = method._wrap(model.covar_module, groups, seed)
    search.start.inducing_points(model.covar_module)
    _absorb_in_noise(model, method._omitted_variance(model.covar_module, search.start.x))
    if may_add_noise:  # rounding errors are larger on all the data than on the pilot sample
        _keep_clear_of_rounding(model, groups)
    objective = method._objective(model, groups, seed)
    outcome = search.final or _maximise(model, objective, _count(groups), search, progress)
    if outcome.loss == math.inf:
        raise ValueError(
            "The covariance of the observations is not positive definite at the starting "
            f"values, with a noise variance of {model.likelihood.noise.min():.3g}. Allow "
            "more noise, and check that the kernel is valid and its values inside their priors."
        )
    warn_of(outcome.problem, stacklevel=4)
    with torch.no_grad():
        is_moved = may_add_noise and _keep_clear_of_rounding(model, groups)
        # In these cases the last loss is out of date, or covers only part of the data.
        if is_moved or search.final or objective.estimate or any(model.added_loss_terms()):
            return Fit(objective.log_likelihood().item(), outcome.problem is None)
        total = -outcome.loss * (objective.count or _count(groups))
        return Fit(total - float(log_penalties(model)), outcome.problem is None)


def resume(
    model: GPModel,
    objective: Objective,
    groups: Sequence[Replicates],
    seed: int,
    progress: bool | None,
) -> Outcome:
    """Move a trained model to the maximum of another `objective` on data like `groups`."""
    search = Search(_start(model, groups, np.random.default_rng(seed)))  # for units and floors
    return _maximise(model, objective, _count(groups), search, progress)


def rough_fit(model: GPModel, groups: Sequence[Replicates], random: np.random.Generator) -> Start:
    """Fit the model to a small pilot sample, where exact fits take little time.

    Values at their defaults start from the data. Random variations of those are screened, and the
    best of the fits from the best few wins.
    """
    start = _start(model, groups, random)
    pilot = pilot_sample(groups, random)
    screen(model, exact_loss(model, pilot), _count(pilot), start, random)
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
    # Where the curvature is one, a small gain means that little is left to gain.
    tolerance = max(objective.tolerance, _WHITENED_GAIN / count if search.curvature else 0)
    information = objective.information

    def curvature() -> Tensor:
        assert information is not None
        return (information(coordinates) + _curvature_of_priors(model, coordinates)) / count

    def attempt() -> Outcome:
        if information and 0 < len(coordinates.point()) <= _MOST_FOR_NEWTON:
            end = minimise_by_newton(loss, curvature, coordinates, _NEWTON_GAIN / count, progress)
            if end is not None:
                return Outcome(end)
        return minimise(loss, coordinates, tolerance, progress=progress)

    outcome = attempt()
    while outcome.loss == math.inf and _raise_noise(model, search.start):
        outcome = attempt()
    return outcome


def _curvature_of_priors(model: GPModel, coordinates: Coordinates) -> Tensor | float:
    if not any(model.named_priors()):
        return 0.0
    nothing = partial(model.likelihood.raw_noise.new_zeros, ())
    return hessian_of(partial(penalised_loss, model, 1, nothing), coordinates, least=0.0)


def penalised_loss(
    model: GPModel, count: int, log_likelihood: Callable[..., Tensor], *step: int
) -> Tensor:
    """Minus the log likelihood, the log priors and the added loss terms, over `count`."""
    total = log_likelihood(*step)
    try:
        return -(total + log_penalties(model)) / count
    except ValueError:  # torch's way of saying that a value is outside a prior's support
        return math.inf - total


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


def _absorb_in_noise(model: GPModel, variance: float) -> None:
    """Add to a free noise the variance that an approximation takes from the pilot's signal.

    With only the pilot's noise to explain it, the fit would start far from its optimum, and could
    end at length scales so long or short that all is noise and no gradient leads back.
    """
    noise = model.likelihood.noise_covar
    if variance > 0 and noise.raw_noise.requires_grad:
        noise.noise = noise.noise.detach() + variance


@torch.no_grad()
def _keep_clear_of_rounding(model: GPModel, groups: Sequence[Replicates]) -> bool:
    """Raise the noise to where any machine can factorise the covariance, and say if it was below.

    On smooth data without noise, the likelihood rises until the factorisation succeeds by luck.
    """
    x, size = torch.cat([data.x for data in groups]), max(data.size for data in groups)
    share = _ROUNDING_MARGIN * size**0.5 * torch.finfo(x.dtype).eps
    present = torch.cat([model.noise(data) for data in groups])
    lacking = (share * model.covar_module(x, diag=True) - present).max().item()
    if lacking > 0:
        noise = model.likelihood.noise_covar
        noise.noise = noise.noise + lacking
    return lacking > 0


def _raise_noise(model: GPModel, start: Start) -> bool:
    """Try a hundred times the noise, if it is free and still below the variance of the data."""
    noise = model.likelihood.noise_covar
    floor = start.floors[noise.raw_noise]
    if not noise.raw_noise.requires_grad or noise.noise.min() > floor / NOISE_FLOOR:
        return False
    noise.noise = 100 * noise.noise.detach().clamp_min(floor)
    return True
