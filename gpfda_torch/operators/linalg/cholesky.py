"""Dense Cholesky factors, and the determinants and inverses that follow from them.

The panel routines do nearly all their work in matrix products, which CPU libraries run faster
than their own factorisations. They take and give constants: no gradient passes through them.
"""

import torch
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Tensor

_PANEL_ROWS = 256


def finite_cholesky(matrix: Tensor) -> Tensor:
    """Return the lower factor, with its gradient, refusing a matrix that is not finite."""
    check_finite(matrix)
    # Used, with a warning, only if rounding errors outweigh the noise.
    size = matrix.diagonal(dim1=-2, dim2=-1).mean().item()
    return psd_safe_cholesky(matrix, jitter=10 * torch.finfo(matrix.dtype).eps * size)


def jittered_cholesky(covariance: Tensor) -> Tensor:
    """Return the lower factor, with its gradient, after a jitter that lets points coincide.

    The jitter is ``eps^0.7`` of the mean variance: 1e-11 in float64 and 1e-5 in float32.
    """
    check_finite(covariance)
    limits = torch.finfo(covariance.dtype)
    size = covariance.diagonal(dim1=-2, dim2=-1).mean(-1).clamp_min(limits.tiny)[..., None, None]
    jitter, scaled = limits.eps**0.7, covariance / size
    scaled.diagonal(dim1=-2, dim2=-1).add_(jitter)
    return psd_safe_cholesky(scaled, jitter=10 * jitter) * size.sqrt()


def check_finite(matrix: Tensor) -> None:
    if not matrix.isfinite().all():
        raise ValueError("The covariance is NaN or infinite. Check its hyperparameters.")


def cholesky_logdet(cholesky: Tensor) -> Tensor:
    """Return ``log det(L L')``."""
    return 2 * cholesky.diagonal(dim1=-2, dim2=-1).log().sum(-1)


@torch.no_grad()
def cholesky_in_place(matrix: Tensor) -> Tensor | None:
    """Overwrite a symmetric matrix, of which only the upper triangle is read, with its factor.

    Returns the lower factor as a view of it, or None if it is not positive definite.
    """
    failures = matrix.new_zeros((), dtype=torch.bool)
    for start in range(0, matrix.size(-1), _PANEL_ROWS):
        new = slice(start, start + _PANEL_ROWS)
        rest = slice(new.stop, None)
        matrix[..., new, start:] -= matrix[..., :start, new].mT @ matrix[..., :start, start:]
        corner, failed = torch.linalg.cholesky_ex(matrix[..., new, new].mT)
        failures |= failed.any()
        if matrix.is_cpu and failures:  # an accelerator is asked only once, at the end
            return None
        matrix[..., new, :start], matrix[..., new, new] = 0, corner.mT
        matrix[..., new, rest] = torch.linalg.solve_triangular(
            corner.mT, matrix[..., new, rest].mT, upper=True, left=False
        ).mT
    return None if failures else matrix.mT


@torch.no_grad()
def cholesky_inverse(cholesky: Tensor) -> Tensor:
    """Return ``(L L')^-1``, growing it panel by panel from the bottom right corner."""
    if cholesky.size(-1) <= 2 * _PANEL_ROWS or not cholesky.is_cpu:
        return torch.cholesky_inverse(cholesky).mT  # laid out in rows, as below
    inverse = cholesky.new_empty(cholesky.shape)
    for start in reversed(range(0, cholesky.size(-1), _PANEL_ROWS)):
        new = slice(start, start + _PANEL_ROWS)
        done = slice(new.stop, None)
        corner = cholesky[..., new, new]
        gain = torch.linalg.solve_triangular(
            -corner, cholesky[..., done, new], upper=False, left=False
        )
        beside = gain.mT @ inverse[..., done, done]
        inverse[..., new, done], inverse[..., done, new] = beside, beside.mT
        inverse[..., new, new] = torch.cholesky_inverse(corner) + beside @ gain
    return inverse
