"""The posterior of a model's hyperparameters, by Pyro's No-U-Turn sampler."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from types import ModuleType
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from gpfda_torch.inference.optim.coordinates import Coordinates, constraint_on
from gpfda_torch.inference.optim.hessian import curvature_of
from gpfda_torch.inference.optim.minimise import minimise
from gpfda_torch.inference.optim.whitened import WhitenedCoordinates
from gpfda_torch.support.extras import require
from gpfda_torch.support.lbfgs import FACTORISATION_ERRORS
from gpfda_torch.support.progress import progress_bar

MOST_R_HAT = 1.05
LEAST_EFFECTIVE_SIZE = 100

_DISPERSION = 2.0  # of the starting points, in posterior standard deviations, as R-hat requires
_LEAST_CURVATURE = 0.25  # about the prior's own precision for a raw parameter
_MOST_DOUBLINGS = 7


class Chains(NamedTuple):
    """C chains of D draws of the p raw parameters, in the order of `Coordinates`."""

    points: Tensor  # (C, D, p)
    divergences: int


class Diagnostics(NamedTuple):
    """How far the draws of p quantities can be trusted."""

    r_hat: Tensor  # (p,), from chains split in halves
    effective_size: Tensor  # (p,)
    problem: str | None


def require_pyro() -> ModuleType:
    """Pyro, or an error that says how to install it."""
    return require("pyro", "bayes", 'method="mcmc"')


def sample(
    model: nn.Module,
    log_posterior: Callable[[], Tensor],
    n_chains: int,
    n_draws: int,
    n_warmup: int,
    seed: int,
    progress: bool | None,
) -> Chains:
    """Sample a model that starts near its mode, and leave it at the last draw.

    `log_posterior` is a density of the constrained values. The chains move in the raw ones,
    whitened by the curvature at the mode. That is a better mass matrix than a long warm-up would
    find, so the warm-up has only the step size to learn.
    """
    pyro = require_pyro()
    constrained: list[tuple[Tensor, Callable[[Tensor], Tensor]]] = [
        (raw, constraint.transform)
        for part in model.modules()
        for name, raw in part.named_parameters(recurse=False)
        if raw.requires_grad and (constraint := constraint_on(part, name)) is not None
    ]

    def energy() -> Tensor:
        return -log_posterior() - _log_jacobian(constrained)

    def whitened() -> Coordinates:
        return WhitenedCoordinates(model, {}, {}, curvature_of(energy, model, _LEAST_CURVATURE))

    minimise(energy, whitened(), tolerance=1e-3)
    coordinates, plain = whitened(), Coordinates(model)
    mode = coordinates.point()
    points, divergences = mode.new_empty(n_chains, n_draws, len(mode)), 0
    steps = n_chains * (n_warmup + n_draws)
    with _isolated(seed), torch.enable_grad(), progress_bar(steps, "Sampling", progress) as bar:
        for chain in points:
            nuts = pyro.infer.NUTS(
                potential_fn=partial(_potential, energy, coordinates, mode),
                adapt_mass_matrix=False,
                max_tree_depth=_MOST_DOUBLINGS,
            )
            state = {"z": _DISPERSION * torch.randn(len(mode), dtype=mode.dtype, device="cpu")}
            # Pyro's `MCMC` would run this loop too, but it reconfigures a global logger.
            nuts.initial_params = state
            nuts.setup(n_warmup)
            for step in range(-n_warmup, n_draws):
                state = nuts.sample(state)
                if step >= 0:
                    coordinates.move_to(mode + state["z"].to(mode))
                    chain[step] = plain.point()
                bar.update()
            divergences += len(nuts.diagnostics()["divergences"])
    return Chains(points, divergences)


def diagnose(draws: Tensor, divergences: int) -> Diagnostics:
    """Judge `draws`, (C, D, p)."""
    statistics = require_pyro().ops.stats
    with torch.device(draws.device):  # Pyro makes tensors on the default device
        r_hat, size = statistics.split_gelman_rubin(draws), statistics.effective_sample_size(draws)
    problems = []
    if not r_hat.max() <= MOST_R_HAT:
        problems.append(f"R-hat is {r_hat.max():.3f}, above {MOST_R_HAT}")
    if not size.min() >= LEAST_EFFECTIVE_SIZE:
        problems.append(f"the effective size is {size.min():.0f}, below {LEAST_EFFECTIVE_SIZE}")
    if divergences > draws.shape[:2].numel() / 100:
        problems.append(f"{divergences} trajectories diverged")
    return Diagnostics(r_hat, size, "; ".join(problems) or None)


@contextmanager
def _isolated(seed: int) -> Iterator[None]:
    """Seed torch's generator, and afterwards restore it and the validation flag that NUTS sets.

    The chains stay on the CPU, so no other device's generator is used.
    """
    validates = Distribution._validate_args
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        try:
            yield
        finally:
            Distribution.set_default_validate_args(validates)


def _log_jacobian(constrained: list[tuple[Tensor, Callable[[Tensor], Tensor]]]) -> Tensor:
    """The log Jacobian from a density of the constrained values to one of the raw values."""
    raws = [raw for raw, _ in constrained]
    with torch.enable_grad():
        values = [transform(raw).sum() for raw, transform in constrained]
        derivatives = torch.autograd.grad(values, raws, create_graph=True)
        return torch.cat([derivative.flatten() for derivative in derivatives]).log().sum()


def _potential(
    energy: Callable[[], Tensor], coordinates: Coordinates, mode: Tensor, state: dict[str, Tensor]
) -> Tensor:
    """`energy` as a function of the offset z from the mode. Pyro steps back from infinity."""
    z = state["z"]
    try:
        value, gradient = coordinates.value_and_gradient(energy, mode + z.detach().to(mode))
    except FACTORISATION_ERRORS:
        return (0 * z).sum() + math.inf
    value = value[0].to(z).nan_to_num(math.inf, math.inf)
    gradient = gradient.to(z).nan_to_num(0, 0, 0)
    return value + gradient @ (z - z.detach())
