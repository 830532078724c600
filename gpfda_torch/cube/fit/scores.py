"""The gradient and the average information of the patches' likelihood, for the default kernel.

With α = K⁻¹ y and a derivative dK of the covariance, the gradient is tr((α α' - K⁻¹) dK) / 2. The
*average information* of two parameters, (dK α)' K⁻¹ (dK α) / 2, has Fisher's as its expectation,
and needs no product of two n x n matrices.
"""

from functools import partial

import torch
from torch import Tensor

from gpfda_torch.cube.core.matern import FARTHEST
from gpfda_torch.cube.core.precision import Precision
from gpfda_torch.cube.fit.likelihood import factored_covariance
from gpfda_torch.inference.likelihood.gaussian import factored_log_density


def patch_scores(
    places: Tensor,
    in_time: Tensor,
    by_time: Tensor,
    noise: Tensor,
    cells: Tensor,
    values: Tensor,
    large: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    """The log densities, (G, P), of G groups of P patches, and their gradient and information.

    The parameters are, in order: for each range and pair of axes a ≤ b, the coefficient of Δ_a Δ_b
    in r²; the Q of each b_j; and the noise's variance.

    Args:
        places: The sites, scaled so that a_j is a Matérn of their distance: (G, P, J - 1, S, d).
        in_time: The b_j on each group's dates, (G, J, W, W).
        by_time: Their derivatives, (G, J, W, W, Q).
        noise: The variance of each cell's error, (G, P, n).
        cells: As in `Patches`, (G, P, n).
        values: Likewise.
        large: Whether to try float32.
    """
    attempt = partial(_in_dtype, places, in_time, by_time, noise, cells, values)
    results = Precision(values.dtype, large).run(attempt)
    log_density, gradient, information = (x.to(values) for x in results)
    return log_density, gradient, information


def _in_dtype(
    places: Tensor,
    in_time: Tensor,
    by_time: Tensor,
    noise: Tensor,
    cells: Tensor,
    values: Tensor,
    dtype: torch.dtype,
) -> tuple[Tensor, Tensor, Tensor]:
    (n_groups, n_patches, _, n_sites, d), width = places.shape, in_time.size(-1)
    places, in_time, by_time = (x.to(dtype) for x in (places, in_time, by_time))
    steps = places[..., None, :] - places[..., None, :, :]
    r = steps.norm(dim=-1).clamp_(max=FARTHEST)
    decay, (a, b) = (-r).exp(), torch.triu_indices(d, d, device=r.device)
    ranges = ((1 + r) * decay).requires_grad_()
    each_time = in_time[:, None].expand(-1, n_patches, -1, -1, -1).clone().requires_grad_()
    noise = noise.clone().requires_grad_()
    with torch.enable_grad():
        tables = (x.flatten(0, 1).transpose(0, 1) for x in (ranges, each_time))
        data = (x.flatten(0, 1) for x in (noise, cells, values))
        covariance, cholesky = factored_covariance(*tables, *data)
        y = values.nan_to_num().to(dtype).flatten(0, 1)[:, None]
        log_density = factored_log_density(covariance, cholesky, y, y.size(-1))
        of_ranges, of_time, of_noise = torch.autograd.grad(
            log_density.sum(), (ranges, each_time, noise)
        )

    def by_metric(table: Tensor, keep: str) -> Tensor:
        weighted = steps * (table * decay / -2)[..., None]
        return torch.einsum(f"gpjsua,gpjsub->{keep}ab", weighted, steps)[..., a, b]

    parts = by_metric(of_ranges, "j"), torch.einsum("gpjtu,gjtuq->jq", of_time, by_time)
    gradient = torch.cat([*(part.flatten() for part in parts), of_noise.sum()[None].to(dtype)])

    # dK α is found on the whole grid of sites by dates, on which each term is a Kronecker product.
    alpha, ranges = torch.cholesky_solve(y.mT, cholesky).view_as(values), ranges.detach()
    grid = alpha.new_zeros(n_groups, n_patches, n_sites * width).scatter_(2, cells, alpha)
    grid = grid.view(n_groups, n_patches, 1, n_sites, width)
    pairs = steps[..., a] * steps[..., b] * (decay / -2)[..., None]
    changes = (
        torch.einsum("gpjsuq,gpjut->gpstjq", pairs, grid @ in_time[:, None, 1:]),
        torch.einsum("gpjsu,gjtuq->gpstjq", torch.cat([grid, ranges @ grid], 2), by_time),
        grid.view(n_groups, n_patches, n_sites, width, 1, 1),
    )
    moves = torch.cat([part.flatten(4).flatten(2, 3) for part in changes], dim=3)
    moves = moves.take_along_dim(cells[..., None], 2) * ~values.isnan()[..., None]
    whitened = torch.linalg.solve_triangular(cholesky, moves.flatten(0, 1), upper=False).flatten(
        0, 1
    )
    return log_density.detach().view(n_groups, -1), gradient, whitened.mT @ whitened / 2
