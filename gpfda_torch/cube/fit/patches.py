"""Fitting the default covariance to random patches, at a cost that does not grow with the cube."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from gpytorch.likelihoods import GaussianLikelihood
from numpy.typing import NDArray
from torch import Tensor

from gpfda_torch.cube.compiled.jit import runs_compiled
from gpfda_torch.cube.compiled.patches import patch_scores as compiled_scores
from gpfda_torch.cube.core.kernel import CubeKernel
from gpfda_torch.cube.core.workers import workers
from gpfda_torch.cube.fit.likelihood import Patches
from gpfda_torch.cube.fit.parameters import Parameters
from gpfda_torch.cube.fit.sampling import CELLS_PER_GROUP, sample_patches
from gpfda_torch.cube.fit.scores import patch_scores
from gpfda_torch.support.progress import progress_bar
from gpfda_torch.support.threads import serial_torch

_MANY_CELLS = 20_000  # observed, from which float32 is tried
_GROUPS_AT_ONCE = 8
_GROWTH = 1.3  # the patches used so far grow as this power of the steps
_SETTLING = 0.6  # the share of the steps after which they shrink, to average the patches' noise
_MEMORY = 0.5  # the weight of the information that earlier steps found
# The most by which a step changes each kind of parameter.
_LIMITS = {"length": 0.25, "stretch": 0.4, "timescale": 0.4, "power": 0.5, "other": 0.8}
# The stds of priors about the start. Patches overlap and the model is never right, so the
# likelihood overstates its evidence, and would otherwise bunch the ranges and drop whole terms.
_PRIOR = {"length": 0.1, "stretch": 0.2, "timescale": 0.5, "power": 0.3, "other": 0.5}
# With fewer readings than these the priors widen, so as to weigh no more against each reading.
_FEW_READINGS, _FEW_IN_A_NETWORK, _WIDEST_PRIOR = 100_000, 10_000, 3.0
_ANISOTROPY_STD = 0.35  # of the logarithms by which a range differs with direction


class PatchSource(NamedTuple):
    """The data from which patches are cut."""

    points: NDArray  # (N, d)
    times: Tensor  # (T,)
    curves: Tensor  # (N, T), of mean zero, NaN in the gaps
    # From sites (n, P, S) and their dates (n, W) to the sites' inputs (n, P, S, d), NaN if unknown.
    site_inputs: Callable[[Tensor, Tensor], Tensor]
    most_dates: int  # in one patch
    network: bool  # whether the sites are few, so that a patch should hold many of them
    excess: Tensor | None = None  # (N, T): each reading's noise variance beyond the common one


@torch.no_grad()
def fit_to_patches(
    kernel: CubeKernel,
    likelihood: GaussianLikelihood,
    source: PatchSource,
    n_groups: int,
    rng: np.random.Generator,
    progress: bool | None,
) -> None:
    """Maximise the exact likelihood of random patches: dozens of sites on a dozen dates.

    Each step of Fisher scoring takes fresh groups of patches. There are √`n_groups` steps.
    """
    points, _, curves, _, most_dates, network, _ = source
    observed = ~curves.isnan().cpu().numpy()
    chosen = sample_patches(points, observed, most_dates, network, n_groups, rng)
    sites, dates = (torch.as_tensor(a, device=curves.device) for a in chosen)
    n_observed, n_steps = int(np.count_nonzero(observed)), round(n_groups**0.5)
    ends = (n_groups * (np.arange(n_steps + 1) / n_steps) ** _GROWTH).round().astype(int)
    # On an accelerator, checking float32's digits would make the host wait at every step.
    compiled, on_cpu = runs_compiled(curves), curves.device.type == "cpu"
    large = compiled or (n_observed >= _MANY_CELLS and on_cpu)
    parameters, scores = (
        Parameters(kernel, likelihood),
        compiled_scores if compiled else patch_scores,
    )

    # The priors' precisions, like the gradient and the information, are per reading.
    n_seen = min(n_groups * CELLS_PER_GROUP, n_observed)
    drift = parameters.by_kind(**_PRIOR) ** -2 / max(
        n_seen, _FEW_IN_A_NETWORK if network else _FEW_READINGS
    )
    drift.clamp_(min=_WIDEST_PRIOR**-2 / n_seen)
    # Every date of a network repeats the same pairs of sites, so the evidence for anisotropy, and
    # its weight against the prior, grows with the sites and not with the observations.
    n_sites = int(observed.any(axis=1).sum())
    isotropy = parameters.by_kind(0, network / (_ANISOTROPY_STD**2 * n_sites), 0, 0, 0)
    limits, information = parameters.by_kind(**_LIMITS), None

    def evaluate(sites: Tensor, dates: Tensor) -> tuple[Tensor, ...]:
        (inputs, cells, values), excess = _cut(source, sites, dates)
        times = source.times[dates]
        tables = parameters.places(inputs), *parameters.in_time(kernel.date_pairs(times, times))
        found = scores(*tables, likelihood.noise + excess, cells, values, large)
        return (~values.isnan()).sum(), *found[1:]

    with (
        workers(curves.device, large) as each,
        serial_torch(),  # threads would mostly wait for each other on matrices this small
        progress_bar(n_groups, "Fitting", progress) as bar,
    ):
        for step, (first, last) in enumerate(itertools.pairwise(ends.tolist())):
            n_parts = min(2 * math.ceil((last - first) / (2 * _GROUPS_AT_ONCE)), last - first)
            parts = (x[first:last].tensor_split(n_parts) for x in (sites, dates))
            found = zip(*each(evaluate, *parts), strict=True)
            count, gradient, curvature = (torch.stack(x).sum(0) for x in found)
            jacobian, count = parameters.jacobian(), count.clamp(min=1)
            curvature = jacobian.mT @ curvature @ jacobian / count
            information = curvature if information is None else curvature.lerp(information, _MEMORY)
            gradient = jacobian.mT @ gradient / count
            gradient -= drift * parameters.moved + isotropy * parameters.stretches
            system = information + (drift + isotropy + limits**-2 / count).diag()
            parameters.move(
                _limited_step(system, gradient, limits) / max(1, step + 1 - _SETTLING * n_steps)
            )
            bar.update(last - first)
    if not parameters.moved.isfinite().all():
        raise torch.linalg.LinAlgError("The covariance of a patch is not positive definite.")


def _limited_step(system: Tensor, gradient: Tensor, limits: Tensor) -> Tensor:
    """A Levenberg-Marquardt step, in which any parameter that passes its limit is damped more."""
    for _ in range(4):
        inverse = torch.linalg.inv_ex(system)[0]
        step = inverse @ gradient
        system = system + ((step.abs() / limits - 1).clamp(min=0) / inverse.diagonal()).diag()
    return step.clamp(-limits, limits)


def _cut(source: PatchSource, sites: Tensor, dates: Tensor) -> tuple[Patches, Tensor]:
    """The patches of G groups' `sites`, (G, P, S), and `dates`, (G, W), and their excess noise."""
    inputs = source.site_inputs(sites, dates)
    usable = (sites >= 0) & ~inputs.isnan().any(-1)
    index = sites[..., None], dates[:, None, None]
    patches = Patches.of(
        inputs.nan_to_num(), source.curves[index].where(usable[..., None], torch.nan)
    )
    if source.excess is None:
        return patches, torch.zeros_like(patches.values)
    return patches, source.excess[index].flatten(2).gather(2, patches.cells)
