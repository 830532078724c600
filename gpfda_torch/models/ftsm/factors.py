"""A low-rank fit to the rows of a matrix with gaps, and the rank that stands out from noise."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

MOST_BY_DEFAULT = 20
_ROUNDING = 1e-12  # of the variance: a smaller residual counts as zero
_MOST_SWEEPS, _TOLERANCE = 30, 1e-3
_SPARSEST = 0.1  # rows with a smaller share of their pixels are not scaled up any further
_SAFETY = 2.0  # in standard deviations of the norm of noise, at least


class Factors(NamedTuple):
    """values = (1, scores) @ loadings + residuals, for T images of P pixels."""

    scores: Tensor  # (T, K), with zero mean and identity covariance
    loadings: Tensor  # (1 + K, P), the mean first
    residuals: Tensor  # (T, P), zero in gaps
    variance: Tensor  # (): of a residual, allowing for what was fitted
    score_errors: Tensor  # (T, K, K): covariances, if the residuals are white
    loading_errors: Tensor  # (1 + K, P): variances, likewise


def factorise(values: Tensor, rank: int | None, bins: Tensor) -> Factors:
    """Fit `values`, (T, P), by least squares. Each row and column must hold more than NaN.

    Components are added one at a time, up to `rank`, or else for as long as the residuals' largest
    singular value is more than white noise would give. A faint but smooth component shows only
    once neighbours are pooled, so `bins`, (P,), gives each column's group of neighbours.
    """
    seen, known = values.isfinite().to(values), values.nan_to_num()
    mean = values.nanmean(0)
    residuals = (known - mean) * seen
    total = residuals.square().sum() / seen.sum()
    if total <= (1e-14 * known.abs().max()) ** 2:
        raise ValueError("No pixel of images changes with time, so there are no components.")
    # The residuals must keep a degree of freedom, from which to estimate the noise.
    most = min(len(values) - 2, values.size(1) - 1)
    if (rank or 1) > most:
        raise ValueError(
            f"{len(values)} images of {values.size(1)} observed pixels support at most "
            f"{max(most, 0)} components, not {rank or 1}."
        )

    fit = _alternate(
        known - mean, seen, _leading(residuals, seen, 0)[0], total, total, _MOST_SWEEPS
    )
    is_faint = False
    for found in range(1, rank or min(most, MOST_BY_DEFAULT)):
        if fit.variance <= _ROUNDING * total:
            if rank is None:
                break
            raise ValueError(f"n_components={rank}, but {found} describe the images exactly.")
        direction, strength = _leading(fit.residuals, seen, found)
        if strength <= fit.variance:
            pooled, strength = _leading(*_pooled(fit.residuals, seen, bins), found)
            if strength > fit.variance:
                direction, is_faint = pooled, True
            elif rank is None:
                break
        # Least squares on single pixels would trade a faint component for noise.
        scores, sweeps = torch.cat([fit.scores, direction], 1), 1 if is_faint else _MOST_SWEEPS
        fit = _alternate(known - mean, seen, scores, fit.variance, total, sweeps)
    fit.loadings[0] += mean
    return fit


def _pooled(residuals: Tensor, seen: Tensor, bins: Tensor) -> tuple[Tensor, Tensor]:
    """Sums over bins, scaled so that white noise keeps its variance, and where there are any."""
    empty = seen.new_zeros(len(seen), int(bins.max()) + 1)
    sums, counts = (empty.index_add(1, bins, part) for part in (residuals, seen))
    return sums / counts.clamp_min(1).sqrt(), counts.clamp_max(1)


def _leading(residuals: Tensor, seen: Tensor, found: int) -> tuple[Tensor, float]:
    """The first left singular vector, (T, 1), and the least noise variance that explains it."""
    share = seen.mean(1, keepdim=True).clamp_min(_SPARSEST)
    even = residuals / share.sqrt()  # so that gaps leave the noise equally strong in all rows
    if len(even) <= even.size(1):
        squares, vectors = torch.linalg.eigh(even @ even.mT)
        direction = vectors[:, -1:]
    else:
        squares, vectors = torch.linalg.eigh(even.mT @ even)
        direction = even @ vectors[:, -1:]
    # The spectral norm of unit noise seldom exceeds its largest row norm plus largest column norm.
    row, column = seen.size(1) - found, (seen / share).sum(0).max().item() - 1 - found
    edge = math.sqrt(max(row, 1)) + math.sqrt(max(column, 1)) + _SAFETY
    return direction / share.sqrt(), squares[-1].item() / edge**2


def _alternate(
    known: Tensor, seen: Tensor, scores: Tensor, variance: Tensor, total: Tensor, sweeps: int
) -> Factors:
    """Alternating least squares, from these `scores` and this residual `variance`.

    Rows and columns with gaps get a weak prior, in proportion to what they lack, so that one seen
    less often than there are components is still determined. Complete ones get none.
    """
    count, rank = scores.shape
    freedom = (seen.sum() - seen.sum(0).clamp_max(rank + 1).sum()) * (1 - rank / seen.size(1))
    on_loadings = (1 - seen.mean(0))[:, None] * pad(scores.new_ones(rank), (1, 0)) / total
    on_scores = (1 - seen.mean(1))[:, None].expand(-1, rank)
    for _ in range(sweeps):
        scores = math.sqrt(count) * torch.linalg.qr(scores - scores.mean(0)).Q
        design = pad(scores, (1, 0), value=1.0)
        loadings, loading_errors = _regress(design, known.mT, seen.mT, variance * on_loadings)
        loadings = loadings.mT
        residuals = (known - design @ loadings) * seen
        previous, variance = variance, residuals.square().sum() / freedom.clamp_min(1)
        variance = variance.clamp_min(_ROUNDING * total)
        better, score_errors = _regress(
            loadings[1:].mT, known - loadings[0], seen, variance * on_scores
        )
        errors = variance * score_errors, variance * loading_errors.diagonal(dim1=1, dim2=2).mT
        fit = Factors(scores, loadings, residuals, variance, *errors)
        if seen.all() or (variance / previous - 1).abs() < _TOLERANCE:
            break
        scores = better
    return fit


def _regress(design: Tensor, y: Tensor, seen: Tensor, ridge: Tensor) -> tuple[Tensor, Tensor]:
    """Fit each row of `y`, (R, n), where seen: coefficients (R, K) and inverse Gram matrices."""
    if seen.all():
        inverse = torch.linalg.inv(design.mT @ design)
        return y @ design @ inverse, inverse.expand(len(y), -1, -1)
    products = (design[:, :, None] * design[:, None]).flatten(1)
    gram = (seen @ products).unflatten(1, (design.size(1), -1))
    inverse = torch.linalg.inv(gram + ridge.diag_embed())
    return (inverse @ ((y * seen) @ design)[..., None])[..., 0], inverse
