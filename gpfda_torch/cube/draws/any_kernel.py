"""Draws from any sum of products of space and time, whose spectrum need not be known."""

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from gpfda_torch.cube.core.split import SplitKernel
from gpfda_torch.cube.draws.normals import child_seed
from gpfda_torch.cube.draws.roots import TimeRoot, singular_cholesky
from gpfda_torch.inference.likelihood.dense import matrix
from gpfda_torch.inference.methods.vecchia.draws import prior_draws, standard_normal
from gpfda_torch.inference.methods.vecchia.metric import kernel_metric
from gpfda_torch.inference.methods.vecchia.sites import distinct_sites

_EXACT_SITES = 2048
_NEIGHBOURS = 30  # as in `VecchiaGP`, whose draws condition on four times as many


def term_draws(
    terms: SplitKernel, sites: Tensor, times: Tensor, count: int, seed: int, unexplained: float
) -> Tensor:
    """`count` draws, (N, T, count), of Σ_j A_j^½ Z_j B_j^½, in the dtype of the `sites`.

    `unexplained` is the least ratio of posterior to prior variance, which limits any jitter.
    """
    (places, place), (ordered, order) = distinct_sites(sites), times.sort()
    total = sites.new_zeros(len(places), len(times), count)
    for j, kernel in enumerate(terms.site_kernels(), start=1):

        def in_time(rows: Tensor, columns: Tensor, j: int = j) -> Tensor:
            return terms.in_time(ordered[rows], ordered[columns])[j, None]

        white = standard_normal((1, len(times), len(places) * count), sites, child_seed(seed, j))
        curves = TimeRoot(in_time, len(times), times.device).colour(white)
        curves = curves.view(len(times), len(places), count).transpose(0, 1).flatten(1)
        total += _in_space(kernel, places, curves, unexplained).view_as(total)
    return total[place][:, order.argsort()]


def _in_space(kernel: Kernel, sites: Tensor, white: Tensor, unexplained: float) -> Tensor:
    if len(sites) <= _EXACT_SITES:
        return singular_cholesky(matrix(kernel, sites)[None])[0] @ white
    metric = kernel_metric(kernel, sites)
    if not torch.pdist(metric(sites[:: 1 + len(sites) // 100])).any():  # it ignores the sites
        metric = torch.Tensor.cpu
    return prior_draws(kernel, sites, _NEIGHBOURS, metric, white[:, None], unexplained)
