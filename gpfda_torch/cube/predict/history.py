"""The best prediction of a date from the other dates of the same site."""

import torch
from torch import Tensor
from torch.nn.functional import hardshrink

from gpfda_torch.cube.core.indexing import rows_of
from gpfda_torch.cube.core.precision import NEGLIGIBLE
from gpfda_torch.cube.core.tile import Tile
from gpfda_torch.inference.likelihood.gaussian import without_padding


def find_histories(tile: Tile, covariance: Tensor, noise: Tensor, rows: Tensor) -> None:
    """Enter the `weights` and `histories` of some `rows` of the tile's sites.

    `covariance`, (W, W), is that of one site's observations, the common `noise` included.
    """
    curves, excess = tile.curves[rows], None if tile.excess is None else tile.excess[rows]
    if excess is not None and not excess.any():  # such sites keep the cheaper systems
        excess = None
    weights = history_weights(covariance, ~curves[..., 0].isnan(), tile.dates, excess)
    weights = hardshrink(weights.float(), NEGLIGIBLE)
    tile.weights.index_copy_(0, rows, weights)
    weights = weights.to(curves)
    noise = noise.expand(len(covariance)) if excess is None else excess + noise
    variance = weights.square() @ noise[..., None].to(weights)
    tile.histories.index_copy_(0, rows, torch.cat([weights @ curves.nan_to_num_(), variance], -1))


def history_weights(
    covariance: Tensor, observed: Tensor, dates: Tensor, excess: Tensor | None = None
) -> Tensor:
    """Weights, (n, D, W), that predict each of D `dates` from a site's other observed dates.

    `covariance`, (W, W), is that of one site's observations, `observed` is (n, W), and the `dates`
    increase. `excess`, (n, W), is further noise on each observation. Without it the systems span
    the observed dates or the gaps, whichever are fewer, so like sites should share a call.
    """
    on_date = observed[:, dates, None]
    if excess is not None or observed.sum(1).max() <= (~observed).sum(1).max():
        identity = torch.eye(len(covariance), dtype=covariance.dtype, device=covariance.device)
        rows = _solve_within(covariance, observed, dates, identity, excess)
    else:
        # The precision of the observed dates is the Schur complement of that of the gaps.
        precision = torch.cholesky_inverse(torch.linalg.cholesky(covariance))
        rows = _solve_within(precision, ~observed, dates, -precision)
        rows.addcmul_(on_date.to(rows.dtype), precision[dates])
        rows.mul_(observed[:, None].to(rows.dtype))
    # A gap has its weights by now. An observed date has its row of the observed dates' precision.
    own = dates.expand(len(rows), -1)[..., None]
    return rows.mul_(torch.where(on_date, -1 / rows.gather(2, own), 1)).scatter_(2, own, 0)


def _solve_within(
    matrix: Tensor, chosen: Tensor, dates: Tensor, right: Tensor, excess: Tensor | None = None
) -> Tensor:
    """v' A_cc⁻¹ R_c, (n, D, W), for each set c of `chosen` dates, (n, W), and R = `right`.

    v is the unit vector of a date that is chosen, and the column of A of one that is not. Any
    `excess` is added to the diagonal of A_cc.
    """
    index = (~chosen).argsort(dim=1, stable=True)[:, : int(chosen.sum(1).max())]
    real = chosen.gather(1, index)
    rows = rows_of(matrix, index)
    system = rows.gather(2, index[:, None].expand(-1, index.size(1), -1))
    if excess is not None:
        system.diagonal(dim1=1, dim2=2).add_(excess.gather(1, index))
    inverse = torch.cholesky_inverse(torch.linalg.cholesky(without_padding(system, real)))
    inverse *= real[..., None].to(matrix)
    left = rows.mul_((~chosen[:, None]).to(matrix)).scatter_(2, index[..., None], 1)
    left = left if len(dates) == len(matrix) else left.index_select(2, dates)
    return left.mT @ (inverse @ rows_of(right, index))
