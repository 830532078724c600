"""The kernel between curves or between times: one known by name, or the user's own."""

import copy
import math
from typing import Any

import torch
from gpytorch.constraints import GreaterThan, Interval
from gpytorch.kernels import Kernel, RBFKernel
from gpytorch.priors import UniformPrior
from torch import Tensor

from gpfda_torch.inference.methods.inducing import choose_inducing_points
from gpfda_torch.inference.optim.coordinates import constraint_on
from gpfda_torch.inference.standard_errors import natural_value
from gpfda_torch.inference.starting import Start
from gpfda_torch.kernels import FunctionalKernel, GeneralMaternKernel

NAMES = {"gaussian": math.inf, "matern12": 0.5, "matern32": 1.5, "matern52": 2.5}

_MOST_COMPARED = 1000  # points whose distances are averaged


def check_kernel(name: str, choice: Any) -> None:
    """Refuse what is neither one of `NAMES` nor a kernel of the whole curve, or of time."""
    if not isinstance(choice, Kernel):
        if not isinstance(choice, str) or choice not in NAMES:
            raise ValueError(
                f"{name} must be one of {tuple(NAMES)} or a GPyTorch kernel, not {choice!r}."
            )
    elif any(isinstance(part, FunctionalKernel) for part in choice.modules()):
        raise ValueError(
            f"{name} must not hold a FunctionalKernel, because the model adds one on x_grid. "
            "Pass its base_kernel."
        )
    elif choice.active_dims is not None and name == "time_kernel":
        raise ValueError("time_kernel sees only the time, so it must have no active_dims.")


def factor_for(choice: str | Kernel, points: Tensor, range_factor: float) -> Kernel:
    """A kernel on `points`, (n, d), at its starting values.

    A named one has Lian's prior: its range is uniform within `range_factor` of the mean distance.
    """
    if len(points) > _MOST_COMPARED:
        points = choose_inducing_points(points, _MOST_COMPARED, "random")
    if isinstance(choice, Kernel):
        kernel = copy.deepcopy(choice).to(points).train()
        Start(points, points.new_zeros(0)).kernel(kernel, 1.0)
        _keep_as_logarithms(kernel)
        return kernel
    centre = torch.pdist(points).mean().cpu() / math.sqrt(2)  # GPyTorch's length scale is ρ / √2
    low, high = centre / range_factor, centre * range_factor
    settings: dict[str, Any] = {
        "lengthscale_prior": UniformPrior(low, high, validate_args=False),
        "lengthscale_constraint": _bounded(Interval(0, 1), lower_bound=low, upper_bound=high),
    }
    nu = NAMES[choice]
    kernel = RBFKernel(**settings) if nu == math.inf else GeneralMaternKernel(nu, **settings)
    return kernel.double().initialize(lengthscale=centre)


def free_values(kernel: Kernel) -> dict[str, Tensor]:
    """Each number that a fit may change in `kernel`, by name, on its natural scale."""
    values = {}
    for path, raw in kernel.named_parameters():
        if raw.requires_grad:
            owner, _, name = path.rpartition(".")
            numbers = natural_value(kernel.get_submodule(owner), name).flatten()
            for k, number in enumerate(numbers):
                values[path.replace("raw_", "") + (f"[{k}]" if len(numbers) > 1 else "")] = number
    return values


def check_priors(name: str, kernel: Kernel) -> None:
    """Refuse a kernel with a free value that no prior bears on: its posterior may be improper."""
    free = {path: raw for path, raw in kernel.named_parameters() if raw.requires_grad}
    with torch.enable_grad():
        terms = [value(part).sum() for _, part, _, value, _ in kernel.named_priors()]
        if free and (terms := [term for term in terms if term.requires_grad]):
            gradients = torch.autograd.grad(terms, list(free.values()), allow_unused=True)
            free = {
                p: raw for (p, raw), g in zip(free.items(), gradients, strict=True) if g is None
            }
    if free:
        raise ValueError(
            f'method="mcmc" needs a prior on each value of {name}, but {next(iter(free))} has '
            "none. Give it one, or fix it with requires_grad_(False)."
        )


def above(least: Tensor) -> Interval:
    """The constraint of a value that is kept as the logarithm of its excess over `least`."""
    return _bounded(GreaterThan(0, transform=torch.exp, inv_transform=torch.log), lower_bound=least)


def _keep_as_logarithms(kernel: Kernel) -> None:
    """Replace softplus by exp, within the same bounds. The sampler moves in the raw values."""
    for part in list(kernel.modules()):
        for name, raw in part.named_parameters(recurse=False):
            old = constraint_on(part, name)
            if raw.requires_grad and isinstance(old, GreaterThan) and old.enforced:
                new = above(old.lower_bound).to(raw)
                raw.data.copy_(new.inverse_transform(old.transform(raw.detach())))
                part.register_constraint(name, new)


def _bounded(constraint: Interval, **bounds: Tensor) -> Interval:
    """Set the bounds afterwards, because the constructor would round them to float32."""
    for name, bound in bounds.items():
        setattr(constraint, name, bound)
    return constraint
