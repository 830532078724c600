r"""The Matérn correlation of any smoothness, differentiable in distance and smoothness.

Its Bessel term is a mixture of Gaussians. At squared distance q,

    k(q) = ν^ν / Γ(ν) ∫ exp(ν t - ν e^t - q e^-t / 2) dt,

and the trapezoid rule converges geometrically on this integral. That would be slow for every entry
of a matrix, but log k is so smooth in log q that short polynomials through a few hundred such
values give all the others, to about ten digits.
"""

import math
from typing import Any

import torch
from torch import Tensor

from gpfda_torch.support.tensors import require_float64

_QUADRATURE_NODES = 256
_NEGLIGIBLE = 40.0  # the integral stops where the logarithm of the integrand has fallen this far
_PIECES_PER_UNIT = 2  # of log q; the pieces are fixed, so no value depends on the others asked for
_COEFFICIENTS = 8
_LEAST, _GREATEST = 1e-36, 1e16  # squared distances, beyond which k is taken to be constant


def general_matern(squared_distance: Tensor, nu: float | Tensor) -> Tensor:
    """The correlation, with ``nu`` broadcast against the squared distances."""
    require_float64("The Matérn kernel of general smoothness", squared_distance.device)
    nu = torch.as_tensor(nu, dtype=torch.float64, device=squared_distance.device)
    coincide = squared_distance <= 0
    position = squared_distance.masked_fill(coincide, 1).clamp(_LEAST, _GREATEST).log()
    position = position * _PIECES_PER_UNIT
    piece = position.detach().nan_to_num().round()
    first, last = torch.stack(piece.aminmax()).long().tolist() if piece.numel() else (0, 0)

    table = _tabulate(nu.reshape(-1), first, last).to(position.dtype)
    starts = torch.arange(nu.numel(), device=nu.device).view(nu.shape) * (last - first + 1) - first
    index = piece.long() + starts
    logarithm = _PiecewisePolynomial.apply(table, index, (position - piece).expand(index.shape))
    return logarithm.masked_fill(coincide, 0).exp()


def _tabulate(nu: Tensor, first: int, last: int) -> Tensor:
    """Coefficients of log k around each piece's centre, lowest first: (8, len(nu) × pieces)."""
    order = torch.arange(_COEFFICIENTS, dtype=nu.dtype, device=nu.device)
    chebyshev = torch.cos(math.pi * (order + 0.5) / _COEFFICIENTS)[:, None] / 2
    centres = torch.arange(first, last + 1, dtype=nu.dtype, device=nu.device)
    squared_distance = torch.exp((centres + chebyshev) / _PIECES_PER_UNIT)
    values = _log_correlation(squared_distance[:, None, :], nu[:, None])
    return torch.linalg.solve_ex(chebyshev**order, values.flatten(1)).result


def _log_correlation(q: Tensor, nu: Tensor) -> Tensor:
    """log k by the trapezoid rule, with nodes that span the integrand's one peak."""
    with torch.no_grad():
        # At a step s from the peak, the logarithm of the integrand has fallen by
        # ν e^peak (e^s - 1 - s) + q e^-peak (e^-s - 1 + s) / 2. Either term bounds the range.
        peak = torch.log((1 + torch.sqrt(1 + 2 * q / nu)) / 2)
        first, second = _NEGLIGIBLE / (nu * peak.exp()), 2 * _NEGLIGIBLE * peak.exp() / q
        above = _steep_side(first)
        below = torch.minimum(_steep_side(second), first + torch.sqrt(2 * first))
        step = (above + below) / (_QUADRATURE_NODES - 1)
        nodes = torch.arange(_QUADRATURE_NODES, dtype=q.dtype, device=q.device)
        t = (peak - below)[..., None] + step[..., None] * nodes
    integrand = nu[..., None] * (t - t.expm1()) - q[..., None] * torch.exp(-t) / 2
    return integrand.logsumexp(-1) + step.log() - _log_normaliser(nu)


def _steep_side(fall: Tensor) -> Tensor:
    """A step s > 0 at which e^s - 1 - s has reached ``fall``."""
    return torch.minimum(torch.sqrt(2 * fall), torch.log(2 + 2 * fall))


def _log_normaliser(nu: Tensor) -> Tensor:
    """log(Γ(ν) e^ν / ν^ν), by Stirling's series where its terms would cancel."""
    large = nu.clamp_min(100)
    series = torch.log(2 * math.pi / large) / 2 + 1 / (12 * large) - 1 / (360 * large**3)
    return torch.where(nu > 100, series, torch.lgamma(nu) + nu - nu * nu.log())


class _PiecewisePolynomial(torch.autograd.Function):
    """Σ_j table[j, index] x^j, without the two matrices per term that autograd would keep."""

    @staticmethod
    def forward(ctx: Any, table: Tensor, index: Tensor, x: Tensor) -> Tensor:
        ctx.save_for_backward(table, index, x)
        result = torch.zeros_like(x)
        for coefficients in table.flip(0):
            result.mul_(x).add_(coefficients.take(index))
        return result

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, None, Tensor | None]:
        table, index, x = ctx.saved_tensors
        grad_table = grad_x = None
        if ctx.needs_input_grad[0]:
            rows, term = [], grad
            for row in torch.zeros_like(table):
                rows.append(row.scatter_add(0, index.flatten(), term.flatten()))
                term = term * x
            grad_table = torch.stack(rows)
        if ctx.needs_input_grad[2]:
            powers = torch.arange(len(table), dtype=x.dtype, device=x.device)
            grad_x = grad * _PiecewisePolynomial.apply((powers[:, None] * table)[1:], index, x)
        return grad_table, None, grad_x
