"""Standard errors of fitted values, from the curvature of what the fit maximised.

The structured solvers have first derivatives only, so the curvature is a difference of gradients.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn

from gpfda_torch.inference.likelihood.method import GPModel, Method, Replicates
from gpfda_torch.inference.optim.coordinates import Coordinates, constraint_on
from gpfda_torch.inference.optim.minimise import loss_at
from gpfda_torch.inference.training import penalised_loss
from gpfda_torch.support.lbfgs import FACTORISATION_ERRORS
from gpfda_torch.support.progress import progress_bar

AT_BOUND, NOT_IDENTIFIED = "at a bound", "not identified"

_STEP = 1e-3  # in standard errors: the loss is quadratic that far, and rounding is much smaller
_WIDEST = 5.0  # a standard error of a logarithm, beyond which the data say nothing of the value
_SINGULAR = 1e-7  # an eigenvalue of the curvature, once that has a unit diagonal


class Errors(NamedTuple):
    """For each number of one parameter: its standard error, or NaN and the reason."""

    std: list[float]
    notes: list[str]


def natural_value(module: nn.Module, name: str) -> Tensor:
    """The module's own parameter `name`, after any constraint."""
    raw, constraint = module.get_parameter(name), constraint_on(module, name)
    return raw if constraint is None else constraint.transform(raw)


def standard_errors(
    model: GPModel, method: Method, groups: Sequence[Replicates], seed: int, progress: bool | None
) -> dict[str, Errors]:
    """Errors of the trainable parameters, by name, on their natural scale. It changes `model`."""
    owners = {
        raw: (module, name)
        for module in model.train().modules()
        for name, raw in module.named_parameters(recurse=False)
    }
    for raw, (_, name) in owners.items():
        if name.endswith("inducing_points"):  # they belong to the approximation, not the model
            raw.requires_grad_(False)
    coordinates = Coordinates(model)
    free, point = coordinates.parameters, coordinates.point()
    if not free:
        return {}
    constrained = {raw: float(constraint_on(*owners[raw]) is not None) for raw in free}
    _, stretch = coordinates.value_and_gradient(
        lambda: torch.stack([natural_value(*owners[raw]).sum() for raw in free]).sum(), point
    )
    loss = partial(penalised_loss, model, 1, method._objective(model, groups, seed).log_likelihood)
    local = _LocalLoss(loss, coordinates, point, coordinates.spread(constrained, 0.0).bool())

    curvature = local.curvature(progress)
    at_bound = local.at_bound(curvature.diagonal())
    std = _spread(curvature, ~at_bound, local.is_constrained) * stretch.abs()
    values = std.tolist()
    notes = [
        AT_BOUND if bound else NOT_IDENTIFIED if math.isnan(value) else ""
        for bound, value in zip(at_bound.tolist(), values, strict=True)
    ]
    errors, first = {}, 0
    for raw in free:
        own = slice(first, first := first + raw.numel())
        errors[raw] = Errors(values[own], notes[own])
    named = model.named_parameters(remove_duplicate=False)
    return {name: errors[raw] for name, raw in named if raw in errors}


class _LocalLoss(NamedTuple):
    """The loss around the fitted `point`.

    A constrained coordinate is a logarithm or a logit, so its unit is known and its bounds are at
    infinity. The others are in the user's units, whatever those are.
    """

    loss: Callable[[], Tensor]
    coordinates: Coordinates
    point: Tensor
    is_constrained: Tensor

    def curvature(self, progress: bool | None) -> Tensor:
        """The Hessian, (p, p), with a row of NaN where the loss cannot be computed."""
        rows = []
        with progress_bar(len(self.point), "Standard errors", progress) as bar:
            for k in range(len(self.point)):
                rows.append(self._row(k))
                bar.update()
        return torch.stack(rows)

    def at_bound(self, curvature: Tensor) -> Tensor:
        """Which values have their optimum at an end of their range."""
        level, gradient = self.coordinates.value_and_gradient(self.loss, self.point)

        def rise(k: int, downhill: float) -> float:
            moved = self._moved(k, -math.copysign(1, gradient[k]) * downhill)
            return loss_at(self.loss, self.coordinates, moved) - level.item()

        # Towards a bound the loss dies away exponentially, so it is about as steep as it is curved.
        found = self.is_constrained & (gradient.abs() > curvature.abs() / 4)
        for k in found.nonzero()[:, 0].tolist():
            has_minimum = 0.01 < rise(k, 2) < math.inf
            found[k] = not has_minimum and any(rise(k, -far) > 2 for far in (4, 12, 30))
        return found

    def _row(self, k: int) -> Tensor:
        """Differences of gradients, with a step that is small beside the standard error."""
        longest = _STEP if self.is_constrained[k] else math.inf
        step = _STEP / 10 * (1 if self.is_constrained[k] else abs(self.point[k].item()) or 1)
        for _ in range(6):
            row = (self._gradient(k, step) - self._gradient(k, -step)) / (2 * step)
            own = abs(row[k].item())
            if not math.isfinite(own):
                wanted = step / 1000
            else:
                wanted = min(longest, _STEP / math.sqrt(own) if own else 1000 * step)
            if 1 / 30 < wanted / step < 30:
                break
            step = wanted
        return row

    def _gradient(self, k: int, step: float) -> Tensor:
        try:
            return self.coordinates.value_and_gradient(self.loss, self._moved(k, step))[1]
        except FACTORISATION_ERRORS:
            return torch.full_like(self.point, math.nan)

    def _moved(self, k: int, step: float) -> Tensor:
        point = self.point.clone()
        point[k] += step
        return point


def _spread(curvature: Tensor, free: Tensor, is_constrained: Tensor) -> Tensor:
    """The roots of the diagonal of the inverse, with NaN for what is not identified."""
    own, widest = curvature.diagonal(), torch.where(is_constrained, _WIDEST, math.inf)
    free = free & curvature.isfinite().all(-1) & (own > widest**-2)
    std, scale = torch.full_like(own, math.nan), own[free].rsqrt()
    if free.any():
        scaled = scale[:, None] * curvature[free][:, free] * scale
        values, vectors = torch.linalg.eigh((scaled + scaled.mT) / 2)
        # The true curvature is symmetric, so its asymmetry measures the error in each direction.
        flat = values < ((scaled - scaled.mT) @ vectors).norm(dim=0).clamp_min(_SINGULAR)
        variance = (vectors[:, ~flat].square() / values[~flat]).sum(-1)
        is_identified = vectors[:, flat].square().sum(-1) < 1e-3
        std[free] = (scale * variance.sqrt()).where(is_identified, math.nan)
    return std.where(std < widest, math.nan)
