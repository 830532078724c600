"""The exact likelihood of small patches of a cube, whose sum is a composite likelihood."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from gpfda_torch.cube.core.precision import require_digits
from gpfda_torch.cube.core.terms import InSpace
from gpfda_torch.cube.fit.cells import between_cells
from gpfda_torch.cube.fit.sampling import CELLS_PER_PATCH
from gpfda_torch.inference.likelihood.gaussian import factored_log_density


class Patches(NamedTuple):
    """P patches of S sites on W dates, as n cells each. Padding comes last."""

    sites: Tensor  # (..., P, S, d)
    cells: Tensor  # (..., P, n): site * W + date
    values: Tensor  # (..., P, n), of mean zero, NaN for padding

    @classmethod
    def of(cls, sites: Tensor, values: Tensor, most: int = CELLS_PER_PATCH) -> "Patches":
        """The first `most` of the `values`, (..., P, S, W), that are not NaN."""
        values = values.flatten(-2)
        cells = values.isnan().argsort(dim=-1, stable=True)[..., :most]
        return cls(sites, cells, values.gather(-1, cells))


def patch_log_density(
    in_space: InSpace, in_time: Tensor, noise: Tensor, patches: Patches, dtype: torch.dtype
) -> Tensor:
    """The log density of each patch, (P,), or NaN if its covariance cannot be factorised.

    Args:
        in_space: The a_j of the covariance's `Terms`.
        in_time: Its b_j on the dates of each patch, (J, P, W, W), or of all, (J, 1, W, W).
        noise: The variance of each cell's error, which broadcasts to (P, n).
        patches: The data.
        dtype: In which to build and factorise the covariances. If it is narrower than the data's,
            `LinAlgError` is raised where that would lose too many digits.
    """
    ranges = in_space(patches.sites, patches.sites, dtype)
    covariance, cholesky = factored_covariance(ranges, in_time, noise, *patches[1:])
    values = patches.values.nan_to_num().to(dtype)[:, None]
    return factored_log_density(covariance, cholesky, values, values.size(-1))


def factored_covariance(
    ranges: Tensor, in_time: Tensor, noise: Tensor, cells: Tensor, values: Tensor
) -> tuple[Tensor, Tensor]:
    """That covariance and its Cholesky factor, from the a_j, j > 0: (J - 1, P, S, S)."""
    (_, n_patches, n_sites, _), n_dates, dtype = ranges.shape, in_time.size(-1), ranges.dtype
    padding, site, date = values.isnan(), cells // n_dates, cells % n_dates
    white = torch.eye(n_sites, dtype=dtype, device=site.device).expand_as(ranges[:1])
    # Padding gets a date that is independent of all, and a variance at which zero has density one.
    in_time = torch.nn.functional.pad(in_time.to(dtype).expand(-1, n_patches, -1, -1), (0, 1, 0, 1))
    date = date.masked_fill(padding, n_dates)
    nugget = torch.where(padding, 1 / (2 * math.pi), noise).to(dtype)
    covariance = between_cells(torch.cat([white, ranges]), in_time, site, date)
    covariance = covariance + nugget.diag_embed()
    cholesky, failures = torch.linalg.cholesky_ex(covariance.detach().mT)  # in LAPACK's layout
    poison = torch.where(failures > 0, torch.nan, 1).to(dtype)
    if dtype != values.dtype:
        pivots = cholesky.diagonal(0, 1, 2) * poison[:, None]
        require_digits(pivots, covariance.detach().diagonal(0, 1, 2))
    cholesky.diagonal(0, 1, 2).mul_(poison[:, None])
    return covariance, cholesky
