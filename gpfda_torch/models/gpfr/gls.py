"""A mean Dc with uncertain coefficients c beside a Gaussian process, by any inference method.

Likelihoods are quadratic in the data and predictions are linear. So a method that is handed the
columns of D as further replicates returns all that is needed of them, in its own approximation.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from gpfda_torch.basis.smoothing import NormalEquations
from gpfda_torch.inference.likelihood import dense, structured
from gpfda_torch.inference.likelihood.method import GPModel, Latent, Method, Objective, Replicates
from gpfda_torch.inference.methods.exact import Exact
from gpfda_torch.inference.training import penalised_loss, resume


class ReplicateLayout(NamedTuple):
    """Where N observations lie in groups of replicates."""

    inputs: list[Tensor]  # (n, d) for each group
    places: list[Tensor]  # (R, n) for each group

    def groups(self, columns: Tensor) -> list[Replicates]:
        """Lay out `columns`, (N, k), as R k replicates in each group, columns fastest."""
        return [
            Replicates(x, columns[places].mT.flatten(0, 1))
            for x, places in zip(self.inputs, self.places, strict=True)
        ]


def whitened_equations(
    model: GPModel, method: Method, layout: ReplicateLayout, design: Tensor, y: Tensor, seed: int
) -> NormalEquations:
    """The normal equations of `design`, (N, P), and `y`, (N,), weighted by the model's K⁻¹."""
    columns = torch.column_stack([design, y])
    with torch.enable_grad():
        groups = layout.groups(columns)
        leaves = [data.y.requires_grad_() for data in groups]
        objective = method._objective(model, groups, seed)
        gradients = torch.autograd.grad(objective.log_likelihood(), leaves)  # each is -K⁻¹ y

    def by_observation(parts: Sequence[Tensor]) -> Tensor:
        return torch.cat([p.detach().unflatten(0, (-1, width)).mT.flatten(0, 1) for p in parts])

    width = columns.size(1)
    products = -by_observation(leaves).mT @ by_observation(gradients)
    products = (products + products.mT) / 2
    count = (objective.count or columns.numel()) // width
    return NormalEquations(products[:-1, :-1], products[:-1, -1], products[-1, -1], count)


def expected_objective(
    model: GPModel,
    method: Method,
    layout: ReplicateLayout,
    residuals: Tensor,
    spread: Tensor,
    seed: int,
) -> Objective:
    """E log N(y - Dc; 0, K) over c ~ N(ĉ, LL'), from `residuals` y - Dĉ and `spread` DL, (N, P).

    At the K that gave that posterior, it has the gradient of the likelihood with c integrated out.
    """
    columns, extra = torch.column_stack([residuals, spread]), spread.size(1)
    full = method._objective(model, layout.groups(columns), seed)
    # Each column of DL adds a normalising constant. Subtract it, as the log density of zeros.
    empty = method._objective(model, layout.groups(torch.zeros_like(columns[:, :1])), seed)

    def net(
        of_full: Callable[..., Tensor], of_empty: Callable[..., Tensor]
    ) -> Callable[..., Tensor]:
        return lambda *step: of_full(*step) - extra * of_empty(*step)

    estimate = net(full.estimate, empty.estimate) if full.estimate and empty.estimate else None
    total = net(full.log_likelihood, empty.log_likelihood)
    return replace(empty, log_likelihood=total, estimate=estimate, information=None)


def refit(
    model: GPModel,
    method: Method,
    layout: ReplicateLayout,
    residuals: Tensor,
    spread: Tensor,
    seed: int,
    progress: bool | None,
) -> tuple[float, str | None]:
    """Move a trained model to the maximum of `expected_objective`.

    Returns the gain, which is zero if it is lost in the method's own error, and any reason why the
    optimiser did not converge.
    """
    objective = expected_objective(model, method, layout, residuals, spread, seed)
    groups, count = layout.groups(residuals[:, None]), objective.count or len(residuals)
    if objective.estimate is not None:
        return 0.0, resume(model, objective, groups, seed, progress).problem
    with torch.no_grad():
        before = penalised_loss(model, count, objective.log_likelihood).item()
    after, problem = resume(model, objective, groups, seed, progress)
    return count * (before - after) if before - after > 10 * objective.tolerance else 0.0, problem


def krige(
    model: GPModel, method: Method, x: Tensor, columns: Tensor, seen: Tensor, seed: int
) -> tuple[Tensor, Tensor]:
    """Predict f all along each of C curves from the points of it that are `seen`, (C, m).

    `x` is (C, m, d), and each of `columns`, (C, m, k), is taken in turn as the observations.
    Returns the means, (C, m, k), and the variances, (C, m). A curve never seen gets the prior.
    """
    mean = torch.zeros_like(columns)
    variance = model.covar_module(x.flatten(0, 1), diag=True).reshape(seen.shape).clone()
    curves = seen.any(1).nonzero()[:, 0]
    if not len(curves):
        return mean, variance
    # Curves with the same inputs and the same gaps share a factorisation.
    keys = torch.column_stack([x.flatten(1), seen])[curves]
    _, kind, counts = keys.unique(dim=0, return_inverse=True, return_counts=True)
    alike = curves[kind.argsort(stable=True)].split(counts.tolist())
    groups = [
        Replicates(x[rows[0], seen[rows[0]]], columns[rows][:, seen[rows[0]]].mT.flatten(0, 1))
        for rows in alike
    ]
    targets = x[torch.stack([rows[0] for rows in alike])]
    for rows, latent in zip(alike, _each(model, method, groups, targets, seed), strict=True):
        mean[rows], variance[rows] = latent.mean.unflatten(0, (len(rows), -1)).mT, latent.variance
    return mean, variance


def _each(
    model: GPModel, method: Method, groups: Sequence[Replicates], targets: Tensor, seed: int
) -> list[Latent]:
    """Predict each group at its own `targets`, (G, m, d), in batches where that is exact."""
    is_dense = isinstance(method, Exact) and structured.structure(model.covar_module) is None
    found: dict[int, Latent] = {}
    for members, data, present in dense.batches(groups):
        if is_dense and present is not None:
            stacked = dense.latent(model, data, targets[members], present)
            found.update(zip(members, map(Latent, *stacked), strict=True))
        else:
            found |= {k: method._latent(model, groups[k], targets[k], seed) for k in members}
    return [found[k] for k in range(len(groups))]
