"""Vecchia's approximation between the sites of a CPACE model, in score space.

All that a site's readings say about its K scores ξ is in K numbers z = L'ξ + e, where
L L' = Φ'Φ / σ² and e is standard normal. So the cost does not depend on how many readings it has.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from gpytorch.kernels import Kernel, ScaleKernel
from scipy.spatial import KDTree
from torch import Tensor

from gpfda_torch.inference.likelihood.dense import matrix
from gpfda_torch.inference.likelihood.gaussian import whiten
from gpfda_torch.inference.likelihood.method import GPModel, Latent, Method, Objective, Replicates
from gpfda_torch.inference.methods.exact import Exact
from gpfda_torch.inference.methods.vecchia import conditioning
from gpfda_torch.inference.methods.vecchia.conditioning import Blocks, Local
from gpfda_torch.inference.methods.vecchia.metric import Metric, kernel_metric
from gpfda_torch.kernels import CPACEKernel, WhiteKernel
from gpfda_torch.kernels.geocentric import GeocentricKernel
from gpfda_torch.kernels.nugget import without_nuggets
from gpfda_torch.operators.base.design import Design, distinct_sites
from gpfda_torch.support.checks import checked_count
from gpfda_torch.support.geometry import geocentric
from gpfda_torch.support.memory import batch_size
from gpfda_torch.support.neighbours import NeighbourSearch

_RIDGE = 1e-11  # on Φ'Φ, which is singular at a site with fewer readings than components
_ENTRIES = 2**21  # of the covariance matrices that a prediction forms at once
_SITES_IN_BATCH = 240


class Evidence(NamedTuple):
    """Sufficient statistics of the readings at N sites for their scores."""

    sites: Tensor  # (N, d)
    roots: Tensor  # (N, K, K): L
    values: Tensor  # (N, K): z
    rest: Tensor  # (N,): the log density of the readings less that of z, which no score affects


class Sites:
    """One group's readings, (n, d + 1) with time last, arranged by site."""

    def __init__(self, data: Replicates) -> None:
        self.data = data
        self.points, index = distinct_sites(data.x[:, :-1])
        self._rows = index.argsort(stable=True)
        self._counts = index.bincount()
        self._firsts = self._counts.cumsum(0) - self._counts

    def readings(self, chosen: Tensor) -> tuple[Replicates, Tensor]:
        """The readings at the `chosen` sites, and the place of each one's site among those."""
        counts = self._counts[chosen]
        place = torch.repeat_interleave(counts)
        shift = self._firsts[chosen] - (counts.cumsum(0) - counts)
        rows = self._rows[torch.arange(len(place), device=place.device) + shift[place]]
        return self.data.take(rows), place

    def evidence(self, model: GPModel, chosen: Tensor) -> Evidence:
        """Reduce the readings at the `chosen` sites."""
        data, place = self.readings(chosen)
        noise = model.noise(data)[:, None]
        features = model.covar_module.eigenfunctions(data.x[:, -1]) * noise.rsqrt()
        residuals = model.residuals(data).mT * noise.rsqrt()
        design, count = Design(features, place, len(chosen)), features.size(-1)

        gram = torch.stack([design.collect(k, features) for k in range(count)], dim=-1)
        ridge = _RIDGE * gram.detach().diagonal(dim1=-2, dim2=-1).mean(-1, keepdim=True)
        ridge = ridge.clamp_min(torch.finfo(gram.dtype).tiny ** 0.25).expand(-1, count)
        roots = torch.linalg.cholesky(gram + ridge.diag_embed())
        moments = design.sum_by_site(features * residuals)[..., None]
        values = torch.linalg.solve_triangular(roots, moments, upper=False)[..., 0]
        deviance = design.sum_by_site(residuals.square() + (2 * math.pi * noise).log())[:, 0]
        rest = (values.square().sum(-1) + count * math.log(2 * math.pi) - deviance) / 2
        return Evidence(self.points[chosen], roots, values, rest)


class SiteLikelihood:
    """The log likelihood as a sum over blocks of sites, each given m earlier sites."""

    def __init__(self, model: GPModel, data: Replicates, m: int) -> None:
        self.model, self.sites = model, Sites(data)
        kernels, points = model.covar_module.score_kernels, self.sites.points
        if are_white(kernels):
            alone = torch.arange(len(points), device=points.device)[:, None]
            self.blocks = Blocks(alone, alone >= 0)
        else:
            self.blocks = conditioning.find_blocks(points, m, _metric(kernels[0], points))

    def __len__(self) -> int:
        return len(self.blocks.inputs)

    def __call__(self, rows: Tensor | slice = slice(None)) -> Tensor:
        """The sum over the blocks in `rows`, at the model's present parameters."""
        inputs, member = self.blocks.take(rows)
        chosen, places = inputs.clamp_min(0).unique(return_inverse=True)
        evidence = self.sites.evidence(self.model, chosen)
        observe = partial(_observe, self.model.covar_module.score_kernels, evidence)
        of_scores = conditioning.log_likelihood(
            observe, Blocks(places.where(inputs >= 0, -1), member)
        )
        return of_scores + evidence.rest[places].where(member, 0).sum()

    def in_batches(self, pool: Tensor, steps: int, seed: int) -> Objective:
        """The sum over the blocks in `pool`, with its estimates from mini-batches of sites."""
        size = math.ceil(_SITES_IN_BATCH * len(self) / len(self.sites.points))
        size, random = min(size, len(pool)), np.random.default_rng(seed)
        # Passing through the blocks in turn, and not drawing them afresh, leaves less noise.
        passes = [random.permutation(len(pool)) for _ in range(-(-steps * size // len(pool)))]
        draws = pool[pool.new_tensor(np.concatenate(passes)[: steps * size])].view(steps, size)
        return Objective(
            partial(self, pool), lambda step: self(draws[step]) * len(pool) / size, steps
        )


@dataclass(frozen=True)
class SiteVecchia(Method):
    """For a model with a bare `CPACEKernel`: condition each site's scores on m other sites."""

    m: int = 30

    def __post_init__(self) -> None:
        checked_count("m", self.m)

    def _describe(self) -> str:
        return f"approximate: each site is conditioned on {self.m} neighbouring sites"

    def _objective(self, model: GPModel, groups: Sequence[Replicates], seed: int) -> Objective:
        (data,) = groups
        return Objective(SiteLikelihood(model, data, self.m))

    def _latent(self, model: GPModel, data: Replicates, x: Tensor, seed: int) -> Latent:
        sites, kernels = Sites(data), model.covar_module.score_kernels
        targets, index = distinct_sites(x[:, :-1])
        evidence = sites.evidence(model, torch.arange(len(sites.points), device=x.device))
        neighbours = _neighbours(kernels, sites.points, targets, self.m)
        step = max(1, batch_size(_ENTRIES, x.device) // (neighbours.size(1) * len(kernels)) ** 2)
        means = x.new_empty(len(targets), len(kernels))
        covariances = x.new_empty(*means.shape, len(kernels))
        for first in range(0, len(targets), step):
            own = slice(first, first + step)
            means[own], covariances[own] = _scores(kernels, evidence, neighbours[own], targets[own])
        features = model.covar_module.eigenfunctions(x[:, -1])
        variance = torch.einsum("nk,nkl,nl->n", features, covariances[index], features)
        return Latent((features * means[index]).sum(-1)[None], variance.clamp_min(0))

    def _joint(
        self, model: GPModel, data: Replicates, x: Tensor, seed: int
    ) -> tuple[Tensor, Tensor]:
        near = readings_near(model.covar_module, data, distinct_sites(x[:, :-1])[0], self.m)
        return Exact()._joint(model, near, x, seed)


def readings_near(kernel: CPACEKernel, data: Replicates, targets: Tensor, m: int) -> Replicates:
    """The readings at every site that is among the m neighbours of one of `targets`, (S, d)."""
    sites = Sites(data)
    near = _neighbours(list(kernel.score_kernels), sites.points, targets, m).unique()
    return sites.readings(near[near >= 0])[0]


def _neighbours(kernels: Sequence[Kernel], points: Tensor, targets: Tensor, m: int) -> Tensor:
    """Those of `points` on which each target is conditioned, (S, m), padded with -1."""
    if are_white(kernels):
        found = KDTree(points.cpu().numpy()).query(targets.cpu().numpy(), [1])[1]
    elif len(points) <= m:
        found = np.tile(np.arange(len(points)), (len(targets), 1))
    else:
        metric = _metric(kernels[0], points)
        search = NeighbourSearch(metric(points).cpu().numpy())
        places = metric(targets).cpu().numpy()[:, None]
        found = search.around(places, np.arange(len(points)), m, m // 2)
    return torch.as_tensor(found, device=points.device)


def are_white(kernels: Iterable[Kernel]) -> bool:
    """Whether the sites are independent, in which case nothing here is approximate."""
    bases = (k.base_kernel if isinstance(k, ScaleKernel) else k for k in kernels)
    return all(isinstance(base, WhiteKernel) and base.active_dims is None for base in bases)


def _metric(kernel: Kernel, points: Tensor) -> Metric:
    if any(isinstance(part, GeocentricKernel) for part in kernel.modules()):
        return geocentric
    return kernel_metric(without_nuggets(kernel), points)


def _observe(kernels: Sequence[Kernel], evidence: Evidence, index: Tensor) -> Local:
    """The z at sets of sites, (B, k), whose covariance is I plus L_i' A(i, j) L_j."""
    sites, roots = evidence.sites[index], evidence.roots[index]
    between = torch.stack([matrix(kernel, sites) for kernel in kernels], dim=-2)
    right = roots.transpose(1, 2).flatten(-2)[:, None]
    half = between.repeat_interleave(len(kernels), dim=-1) * right
    covariance = (roots.mT @ half).flatten(1, 2)
    covariance = covariance + torch.eye(half.size(-1), dtype=half.dtype, device=half.device)
    present = (index >= 0).repeat_interleave(len(kernels), dim=-1)
    return Local(covariance, evidence.values[index].flatten(1)[:, None], present)


def _scores(
    kernels: Sequence[Kernel], evidence: Evidence, neighbours: Tensor, targets: Tensor
) -> tuple[Tensor, Tensor]:
    """The posterior means, (S, K), and covariances, (S, K, K), of the scores at `targets`."""
    covariance, values, present = _observe(kernels, evidence, neighbours)
    sites, solve = evidence.sites[neighbours], whiten(covariance, present)
    between = torch.stack([matrix(kernel, sites, targets[:, None]) for kernel in kernels], dim=-1)
    gain = solve((evidence.roots[neighbours].mT * between).flatten(1, 2))
    prior = torch.stack([kernel(targets, diag=True) for kernel in kernels], dim=-1)
    return (solve(values.mT).mT @ gain)[:, 0], prior.diag_embed() - gain.mT @ gain
