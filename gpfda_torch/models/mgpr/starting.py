"""Units and starting values for a model of several outputs."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np
import torch
from gpytorch.means import Mean
from torch import Tensor

from gpfda_torch.inference.likelihood.model import GPModel, Replicates
from gpfda_torch.inference.methods.subset import SubsetOfData
from gpfda_torch.inference.optim.coordinates import Coordinates
from gpfda_torch.inference.optim.minimise import minimise
from gpfda_torch.inference.starting import Start, typical_lengthscales
from gpfda_torch.models.mgpr.units import Units, convolutions, of_output
from gpfda_torch.support.lbfgs import FACTORISATION_ERRORS

_PILOT_SIZE = 128
_MEAN_SIZE = 2000
_LENGTHS = [2.0**k for k in range(-6, 2)]  # relative to the spread of the inputs
_NOISES = (0.01, 0.3)
_SHARED = 0.8  # of the variance at the start
# Each restart's shared and private length scales, relative to the one that suits an output alone.
_RESTARTS = ((1.0, 2.0), (1.0, 0.5), (2.0, 0.8))
_LOCAL = 0.3  # a local part's length scales, relative to the global part's
_ROUGH_ITERATIONS = 15
_MOST_LEVELS = 8  # a column with so few values may be a factor, whose levels can be unrelated


def find_units(means: Sequence[Mean], outputs: Sequence[Sequence[Replicates]], seed: int) -> Units:
    """The level of each output and its spread about its mean. Also initialises the means."""
    centres, scales = [], []
    for mean, groups in zip(means, outputs, strict=True):
        x = torch.cat([data.x for data in groups])
        if any(p.requires_grad for p in mean.parameters()):
            y = torch.cat([data.y.mean(0) for data in groups])
            chosen = np.random.default_rng(seed).permutation(len(x))[:_MEAN_SIZE]
            rows = torch.as_tensor(chosen, device=x.device)
            Start(x[rows], y[rows]).mean(mean)
        with torch.no_grad():
            levels = mean(x).split([data.size for data in groups])
        errors = torch.cat([(d.y - own).flatten() for d, own in zip(groups, levels, strict=True)])
        centres.append(torch.cat(levels).mean())
        # A response that the mean explains entirely still has a size.
        size = errors.square().mean().sqrt().maximum(1e-10 * torch.cat(levels).abs().max())
        scales.append(size.where(size > 0, 1))
    return Units(torch.stack(centres), torch.stack(scales))


def start_outputs(model: GPModel, groups: Sequence[Replicates], seed: int) -> None:
    """Start a model in standard units from the best of a few rough fits to a pilot sample.

    Each output first finds a length scale and a noise alone. The outputs start uncorrelated, where
    the likelihood's gradient is their empirical cross-covariance, so the data set its sign.
    """
    outputs = range(len(model.likelihood.noise))
    alone = [_best_alone(model, of_output(groups, j), seed) for j in outputs]
    lengths, noise = (torch.stack(values) for values in zip(*alone, strict=True))
    loss, ends = _pilot_loss(model, groups, seed), []
    units = {
        part.raw_lag: lengths[1:] / 2
        for part in convolutions(model.covar_module)
        if part.raw_lag is not None
    }
    # The mean's coefficients are in the user's units, and wait for the fit to all the data.
    covariance = torch.nn.ModuleList([model.covar_module, model.likelihood])
    initial = {name: value.clone() for name, value in covariance.state_dict().items()}
    for shared, private in _RESTARTS:
        covariance.load_state_dict(initial)
        _set(model, shared * lengths, private * lengths, noise)
        coordinates = Coordinates(covariance, units, {model.likelihood.raw_noise: 1e-6})
        outcome = minimise(loss, coordinates, 1e-5, _ROUGH_ITERATIONS)
        ends.append((outcome.loss, coordinates.point()))
    coordinates.move_to(min(ends, key=lambda end: end[0])[1])


def shortest_private(model: GPModel, groups: Sequence[Replicates]) -> Tensor:
    """The spacing of each output's inputs in each column, (M, d).

    A private part with a shorter length scale cannot be told from a nugget, and would take the
    noise into the latent function.
    """
    x = torch.cat([data.x for data in groups])
    spacings = x.new_zeros(len(model.likelihood.noise), x.size(-1) - 1)
    for j, q in np.ndindex(*spacings.shape):
        values = x[x[:, -1] == j, q].unique()
        if len(values) > _MOST_LEVELS:
            spacings[j, q] = values.diff().median()
    return spacings


def _set(model: GPModel, shared: Tensor, private: Tensor, noise: Tensor) -> None:
    parts = convolutions(model.covar_module)
    for part, factor in zip(parts, (1.0, _LOCAL), strict=False):
        part.shared_lengthscale, part.private_lengthscale = factor * shared, factor * private
        part.shared_scale = ((1 - noise) * _SHARED / len(parts)).sqrt()
        part.private_scale = ((1 - noise) * (1 - _SHARED) / len(parts)).sqrt()
    if model.likelihood.raw_noise.requires_grad:
        model.likelihood.noise = noise.expand_as(model.likelihood.noise)


@torch.no_grad()
def _best_alone(model: GPModel, groups: Sequence[Replicates], seed: int) -> tuple[Tensor, Tensor]:
    """The length scales, (d,), and the noise of a coarse grid that suit one output best."""
    x = model.position(torch.cat([data.x for data in groups]))
    typical, loss = typical_lengthscales(x, each=True), _pilot_loss(model, groups, seed)

    def score(trial: tuple[Tensor, Tensor]) -> float:
        lengths, noise = trial
        _set(model, lengths[None], lengths[None], noise)
        try:
            return loss().nan_to_num(torch.inf).item()
        except FACTORISATION_ERRORS:
            return torch.inf

    trials = itertools.product([typical * k for k in _LENGTHS], x.new_tensor(_NOISES))
    return min(trials, key=score)


def _pilot_loss(model: GPModel, groups: Sequence[Replicates], seed: int) -> Callable[[], Tensor]:
    """The loss per observation on a sample that costs about as much as `_PILOT_SIZE` points."""
    order = np.random.default_rng(seed).permutation(len(groups))
    costs = np.cumsum([groups[k].size ** 2 for k in order])
    chosen = [groups[k] for k in order[: np.searchsorted(costs, _PILOT_SIZE**2) + 1]]
    objective = SubsetOfData(_PILOT_SIZE)._objective(model, chosen, seed)
    return lambda: -objective.log_likelihood() / (objective.count or 1)
