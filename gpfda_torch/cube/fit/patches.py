"""Fitting the default covariance to random patches, at a cost that does not grow with the cube."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from gpytorch.likelihoods import GaussianLikelihood
from numpy.typing import NDArray
from torch import Tensor

from gpfda_torch.cube.core.kernel import CubeKernel, DatePairs
from gpfda_torch.cube.core.precision import Precision
from gpfda_torch.cube.fit.likelihood import Patches, patch_log_density
from gpfda_torch.cube.fit.sampling import CELLS_PER_STEP, sample_patches
from gpfda_torch.inference.optim.adam import minimise_in_batches
from gpfda_torch.support.memory import batch_size
from gpfda_torch.support.threads import serial_torch

_CUT_AT_ONCE = 2**19  # entries of the curves from which patches are cut
_MANY_CELLS = 20_000  # observed, from which float32 is tried
_LEARNING_RATE = 0.1
_STRETCH_LEARNING_RATE = 0.03
# The ranges start evenly spread. Left to move fast, they bunch and leave scales uncovered.
_RANGE_LEARNING_RATE = 0.015
_PRIOR_STD = 3.0  # of every raw parameter, about its starting value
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


def fit_to_patches(
    kernel: CubeKernel,
    likelihood: GaussianLikelihood,
    source: PatchSource,
    steps: int,
    rng: np.random.Generator,
    progress: bool | None,
) -> None:
    """Maximise the exact likelihood of random patches: dozens of sites on a dozen dates."""
    points, _, curves, _, most_dates, network, _ = source
    observed = ~curves.isnan().cpu().numpy()
    all_sites, all_dates = sample_patches(points, observed, most_dates, network, steps, rng)
    sites, dates = (torch.as_tensor(a, device=curves.device) for a in (all_sites, all_dates))
    batches = _cut(kernel, source, sites, dates)
    parameters = [*kernel.parameters(), *likelihood.parameters()]
    start = torch.nn.utils.parameters_to_vector(parameters).detach()
    n_cells = min(CELLS_PER_STEP, int(observed.sum()))
    n_seen = min(steps * n_cells, int(observed.sum()))
    # On an accelerator, checking float32's digits would make the host wait at every step.
    large = observed.sum() >= _MANY_CELLS and curves.device.type == "cpu"
    precision = Precision(curves.dtype, large)

    # Every date of a network repeats the same pairs of sites, so the evidence for anisotropy, and
    # its weight against the prior, grows with the sites and not with the observations.
    n_sites = int(observed.any(axis=1).sum())

    def loss(step: int) -> Tensor:
        patches, dates, excess = next(batches)
        covariance = kernel.in_space, kernel.between(dates)[:, None], likelihood.noise + excess
        fit = precision.run(partial(patch_log_density, *covariance, patches))
        drift = torch.nn.utils.parameters_to_vector(parameters) - start
        penalty = drift.square().sum() / (2 * _PRIOR_STD**2 * n_seen)
        if network:
            penalty = penalty + _anisotropy(kernel) / (2 * _ANISOTROPY_STD**2 * n_sites)
        return penalty - fit.sum() / n_cells

    rates = dict.fromkeys(parameters, _LEARNING_RATE)
    rates[kernel.ranges.raw_stretch] = _STRETCH_LEARNING_RATE
    rates[kernel.ranges.base_kernel.raw_lengthscale] = _RANGE_LEARNING_RATE
    with serial_torch():  # threads would mostly wait for each other on matrices this small
        minimise_in_batches(loss, rates, steps, progress)
    if not torch.nn.utils.parameters_to_vector(parameters).isfinite().all():
        raise torch.linalg.LinAlgError("The covariance of a patch is not positive definite.")


def _cut(
    kernel: CubeKernel, source: PatchSource, sites: Tensor, dates: Tensor
) -> Iterator[tuple[Patches, DatePairs, Tensor | float]]:
    """The data of each step, from its `sites`, (steps, P, S), and `dates`, (steps, W)."""
    at_once = -(-batch_size(_CUT_AT_ONCE, sites.device) // (sites[0].numel() * len(source.times)))
    for where, when in zip(sites.split(at_once), dates.split(at_once), strict=True):
        inputs, times = source.site_inputs(where, when), source.times[when]
        usable = (where >= 0) & ~inputs.isnan().any(-1)
        index = where[..., None], when[:, None, None]
        values = source.curves[index].where(usable[..., None], torch.nan)
        places, cells, values = Patches.of(inputs.nan_to_num(), values)
        excess = None if source.excess is None else source.excess[index].flatten(2).gather(2, cells)
        pairs = kernel.date_pairs(times, times)
        for step, n in enumerate((~values.isnan()).sum(2).amax(1).clamp(min=1).tolist()):
            yield (
                Patches(places[step], cells[step, :, :n], values[step, :, :n]),
                DatePairs(*(x[step] for x in pairs)),
                0.0 if excess is None else excess[step, :, :n],
            )


def _anisotropy(kernel: CubeKernel) -> Tensor:
    """A sum of squares that is zero if no range depends on direction."""
    lengths = kernel.ranges.base_kernel.lengthscale[..., :-1].log()
    uneven = lengths - lengths.mean(-1, keepdim=True)
    return kernel.ranges.raw_stretch.square().sum() + uneven.square().sum()
