"""Empirical correlations between the scores at pairs of sites, and a Matérn fitted to them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from gpytorch.constraints import Interval
from gpytorch.kernels import Kernel
from torch import Tensor

from gpfda_torch.inference.optim.coordinates import Coordinates
from gpfda_torch.inference.optim.minimise import minimise
from gpfda_torch.kernels import AnisotropicKernel, GeneralMaternKernel
from gpfda_torch.models.pace.reduced_rank import ScorePosterior
from gpfda_torch.models.spatial_pace.space.site_pairs import SitePairs
from gpfda_torch.support.memory import batch_size

_PAIRS_AT_ONCE = 2**15
_SMOOTHNESS = (0.25, 3.0)  # a correlogram cannot tell smoother processes apart
_LEAST_ERROR = 0.02  # of 1 - ρ, so that no lag takes all the weight
_MOST_GAIN = 10.0  # the cap on median distance / distance, whose square weights a group
_STRETCH_PENALTY = 2.0  # the weight of a weak ridge penalty on the log stretch, towards isotropy


class Correlogram(NamedTuple):
    """Estimates for B groups of pairs of sites, and K components."""

    lags: Tensor  # (B, d): the typical separation in each group
    pairs: Tensor  # (B,): how many it has
    correlations: Tensor  # (B, K)
    information: Tensor  # (B, K): the equivalent number of pairs with known scores


def correlogram(scores: ScorePosterior, pairs: SitePairs) -> Correlogram:
    """Estimate ρ in each group from the standardised scores that PACE gives each site alone.

    Those are shrunken: ẑ = Az + error, with A = I - Cov(z | y), and errors independent between
    sites. So E[ẑᵢₖ ẑⱼₖ] = Σₗ Aᵢₖₗ Aⱼₖₗ ρₗ, which summed over a group is a linear system for ρ.
    """
    z, size, lags = scores.mean, scores.mean.size(1), pairs.lags
    gain = torch.eye(size, dtype=z.dtype, device=z.device) - scores.covariance
    own = gain.diagonal(dim1=1, dim2=2).clamp_min(1e-12)
    # A group's sample variance differs from the overall one. Correcting for that, as a variogram
    # does, leaves far less error in the high correlations, which matter most for prediction.
    excess = z.square() / own - 1
    system, products = z.new_zeros(len(lags), size, size), z.new_zeros(len(lags), size)
    ends, groups = (torch.as_tensor(part, device=z.device) for part in (pairs.ends, pairs.group))
    step = batch_size(_PAIRS_AT_ONCE * size**2, z.device) // size**2
    for chunk, into in zip(ends.split(step), groups.split(step), strict=True):
        i, j = chunk.unbind(1)
        system.index_add_(0, into, gain[i] * gain[j])
        products.index_add_(0, into, z[i] * z[j] - (own[j] * excess[i] + own[i] * excess[j]) / 2)
    information = system.diagonal(dim1=1, dim2=2).clamp_min(1e-24)
    # The ridge matters only where no site of a group has enough readings to identify its scores.
    correlations = torch.linalg.solve(system + 1e-9 * information.diag_embed(), products)
    return Correlogram(z.new_tensor(lags), groups.bincount(), correlations, information)


def fit_matern(
    found: Correlogram, components: list[int], nu: float | None, anisotropic: bool
) -> tuple[Kernel, str | None]:
    """One correlation for these components by weighted least squares, and any fitting problem.

    The error of an estimate is about proportional to 1 - ρ plus the scores' relative noise, so
    the weights, which are Cressie's, come from the previous fit. Far groups are many and share
    their errors, so weights also fall with the squared distance.
    """
    lags, values = found.lags, found.correlations[:, components]
    information = found.information[:, components]
    noise = (found.pairs[:, None] / information).sqrt() - 1 + _LEAST_ERROR
    with torch.device("cpu"):  # GPyTorch builds its modules on the default device
        if nu is None:
            matern = GeneralMaternKernel(1.0, learn_nu=True, nu_constraint=Interval(*_SMOOTHNESS))
        else:
            matern = GeneralMaternKernel(nu)
        kernel = AnisotropicKernel(matern, lags.size(1)) if anisotropic else matern
    kernel.to(lags.device, torch.float64)

    def correlations() -> Tensor:
        return kernel(lags, torch.zeros_like(lags), diag=True)[:, None]

    def loss() -> Tensor:
        misfit = (weights * (correlations() - values).square()).sum()
        stretch = kernel.raw_stretch.square().sum() if anisotropic else 0.0
        return (misfit + _STRETCH_PENALTY * stretch) / (1 + weights.sum()).sqrt()

    def loss_at(lengthscale: Tensor) -> float:
        matern.lengthscale = lengthscale
        return loss().item()

    distances = lags.norm(dim=1)
    counts = found.pairs * (distances.median() / distances).clamp_max(_MOST_GAIN).square()
    weights = counts[:, None] / (1 + noise).square()
    candidates = np.geomspace(distances.min().item() / 5, distances.max().item() * 20, 12)
    with torch.no_grad():
        matern.lengthscale = min(lags.new_tensor(candidates), key=loss_at)
    coordinates = Coordinates(kernel)
    for _ in range(2):
        weights = counts[:, None] / (1 - correlations().detach() + noise).square()
        outcome = minimise(loss, coordinates, tolerance=1e-7)
    return kernel, outcome.problem


@torch.no_grad()
def correlation_table(found: Correlogram, materns: Sequence[Kernel]) -> pd.DataFrame:
    """The estimates beside each component's fitted correlation, as `SPACE.correlations_`."""

    def rows(k: int, lags: Tensor) -> pd.DataFrame:
        columns = {f"lag_{axis}": lag for axis, lag in enumerate(lags.unbind(1))} | {
            "distance": lags.norm(dim=1),
            "pairs": found.pairs,
            "empirical": found.correlations[:, k],
            "fitted": materns[k](lags, torch.zeros_like(lags), diag=True),
        }
        arrays = {name: column.cpu().numpy() for name, column in columns.items()}
        return pd.DataFrame({"component": np.full(len(lags), k), **arrays})

    table = pd.concat([rows(k, found.lags) for k in range(len(materns))])
    return table.sort_values(["component", "distance"], kind="stable", ignore_index=True)
