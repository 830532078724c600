"""Solves and log-determinants from matrix products, with a Nyström preconditioner."""

from __future__ import annotations

import warnings
from functools import cached_property

import torch
from gpytorch import settings
from linear_operator.operators import LinearOperator
from linear_operator.utils.cholesky import psd_safe_cholesky
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor

from gpfda_torch.operators.keops.reductions import WIDTH
from gpfda_torch.operators.linalg.block_conjugate_gradients import block_conjugate_gradients
from gpfda_torch.operators.linalg.cholesky import cholesky_logdet
from gpfda_torch.operators.linalg.chunking import map_rows
from gpfda_torch.operators.linalg.conjugate_gradients import (
    Solution,
    conjugate_gradients,
    default_tolerance,
    standard_error_bound,
)
from gpfda_torch.operators.linalg.first_order import (
    needs_graph,
    with_gradient_of,
    with_gradient_of_solve,
)
from gpfda_torch.support.tensors import require_float64

# The targets take one column of a compiled product, and the probe vectors take the rest.
_NUM_PROBES = WIDTH - 1
_LEAST_RANK = 512
# Up to 32 MB, the steps of a solve share one evaluation of the kernel.
_MOST_KEPT_ENTRIES = 2**22


class NystromPreconditioner:
    """``M = R R' + D``: the Nyström approximation of K, with the diagonal of K plus noise.

    Its rows are a fixed random choice, so M is smooth in the kernel's parameters, as it would not
    be with pivots. The algebra is in float64, because Woodbury's identity cancels many digits.

    Args:
        signal: K, ``(..., n, n)``.
        noise: The noise variances, ``(..., n, 1)``.
        rank: The number of columns of R, at most n.
    """

    def __init__(self, signal: LinearOperator, noise: Tensor, rank: int) -> None:
        require_float64("The solver of KeOpsKernel", noise.device)
        order = torch.randperm(signal.size(-1), generator=_generator(), device="cpu")
        rows = order[:rank].to(noise.device)
        identity = torch.eye(rank, dtype=noise.dtype, device=noise.device)
        # Unlike `to_dense`, a product keeps none of the formula's temporaries for the gradient.
        cross = signal[..., :, rows].matmul(identity).double()
        cross = _flush_to_zero(cross)
        variances = signal.diagonal().unsqueeze(-1).double()
        jitter = max(rank * torch.finfo(noise.dtype).eps, 1e-9) * variances.mean(-2, keepdim=True)
        factor = psd_safe_cholesky(cross[..., rows, :] + jitter * identity)
        root = torch.linalg.solve_triangular(factor.mT, cross, upper=True, left=False)
        unexplained = variances - root.square().sum(-1, keepdim=True)
        self.deviation = (noise + unexplained.clamp_min(0)).sqrt()
        self.whitened = _flush_to_zero(root / self.deviation)
        self.capacitance = torch.linalg.cholesky(identity + self.whitened.mT @ self.whitened)

    def solve(self, rhs: Tensor) -> Tensor:
        """Return ``M^-1 rhs``."""
        scaled = rhs / self.deviation
        weights = torch.cholesky_solve((scaled.mT @ self.whitened).mT, self.capacitance)
        return ((scaled - (weights.mT @ self.whitened.mT).mT) / self.deviation).to(rhs.dtype)

    def quadratic_form(self, columns: Tensor) -> Tensor:
        """Return ``v' M v`` for each column v."""
        scaled = columns * self.deviation
        return scaled.square().sum(-2) + (self.whitened.mT @ scaled).square().sum(-2)

    def logdet(self) -> Tensor:
        return cholesky_logdet(self.capacitance) + 2 * self.deviation.log().sum((-2, -1))

    def probes(self, count: int) -> Tensor:
        """Return columns with covariance M, from the same random signs at every call."""
        size, rank = self.whitened.shape[-2:]
        bits = torch.randint(2, (size + rank, count), generator=_generator(), device="cpu")
        own, shared = (2 * bits - 1).to(self.whitened).split([size, rank])
        return (self.deviation * (own + self.whitened @ shared)).detach()


class MatrixFreeSolver:
    """Conjugate gradients on ``A = K + noise``, to :func:`default_tolerance`.

    Args:
        signal: K, ``(..., n, n)``.
        noise: The noise variances, ``(..., n, 1)``.
    """

    def __init__(self, signal: LinearOperator, noise: Tensor) -> None:
        self.signal, self.noise = signal, noise
        rank = min(max(_LEAST_RANK, settings.max_preconditioner_size.value()), signal.size(-1))
        self.preconditioner = NystromPreconditioner(signal, noise, rank)
        # Variances and gradients are computed later, perhaps outside the caller's settings.
        self.tolerance = default_tolerance(noise.dtype)
        self.max_steps = settings.max_cg_iterations.value()

    def _matmul(self, rhs: Tensor) -> Tensor:
        return self.signal.matmul(rhs) + self.noise * rhs

    @cached_property
    def _kept(self) -> Tensor | None:
        """K in float64, where long sums lose little, if it is small enough to keep."""
        if self.signal.shape.numel() > _MOST_KEPT_ENTRIES:
            return None
        with torch.no_grad():
            return map_rows(_flush_to_zero, self.signal).double()

    def _step_product(self, rhs: Tensor) -> Tensor:
        if self._kept is None:
            return self._matmul(rhs)
        # K is symmetric, and BLAS is faster with the thin matrix on the left.
        return (rhs.mT.double() @ self._kept).mT.to(rhs.dtype) + self.noise * rhs

    def _iterate(self, rhs: Tensor) -> Solution:
        multiply, precondition = self._step_product, self.preconditioner.solve
        rhs = self._broadcast(rhs)
        return conjugate_gradients(multiply, rhs, precondition, self.tolerance, self.max_steps)

    def _solution(self, rhs: Tensor) -> Tensor:
        """Return ``A^-1 rhs`` without a gradient. Many columns are solved for together."""
        if rhs.size(-1) > WIDTH:
            problem = self._step_product, self._broadcast(rhs), self.preconditioner.solve
            values = block_conjugate_gradients(*problem, self.tolerance, self.max_steps)
            if values is not None:
                return values
        return self._iterate(rhs).values

    def _broadcast(self, rhs: Tensor) -> Tensor:
        return rhs.expand(torch.broadcast_shapes(rhs.shape, self.preconditioner.deviation.shape))

    def solve(self, rhs: Tensor) -> Tensor:
        """Return ``A^-1 rhs``."""
        solution = self._solution(rhs)
        if not needs_graph(rhs, self.preconditioner.deviation):
            return solution
        return with_gradient_of_solve(solution, rhs - self._matmul(solution), self._solution)

    def inv_quad(self, rhs: Tensor) -> Tensor:
        """Return ``b' A^-1 b`` for each column b."""
        solution = self._solution(rhs)
        return _variational_inv_quad(rhs, solution, self._matmul(solution))

    def inv_quad_logdet(self, rhs: Tensor) -> tuple[Tensor, Tensor]:
        """Return that, and the exact ``log det M`` plus an estimate of ``log det M^-1 A``."""
        preconditioner, rhs = self.preconditioner, self._broadcast(rhs)
        probes = preconditioner.probes(_NUM_PROBES).to(rhs.dtype).expand(*rhs.shape[:-1], -1)
        widths = [rhs.size(-1), _NUM_PROBES]
        # Lanczos quadrature needs plain CG on each probe. A few targets can join that solve.
        if rhs.size(-1) > WIDTH:
            outcome = self._iterate(probes)
            solution, draws = self._solution(rhs), outcome.values
        else:
            outcome = self._iterate(torch.cat([rhs, probes], dim=-1))
            solution, draws = outcome.values.split(widths, dim=-1)
        samples = outcome.log_quadrature()[..., -_NUM_PROBES:]
        _warn_of_estimate(samples)

        # If z has covariance M, then (A^-1 z)' dA (M^-1 z) has expectation tr(A^-1 dA). The same
        # with M for A, where the answer is known, is a control variate.
        controls = preconditioner.solve(probes).detach()
        products = self._matmul(torch.cat([solution, controls], dim=-1)).split(widths, dim=-1)
        traces = (draws * products[1]).sum(-2) - preconditioner.quadratic_form(controls)
        logdet = preconditioner.logdet() + with_gradient_of(samples.mean(-1), traces.mean(-1))
        return _variational_inv_quad(rhs, solution, products[0]), logdet.to(rhs.dtype)


def _flush_to_zero(matrix: Tensor) -> Tensor:
    """Zero what is far below rounding, as arithmetic on subnormal numbers is many times slower."""
    values = matrix.detach()
    floor = values.abs().amax(-1, keepdim=True) * torch.finfo(matrix.dtype).eps ** 2
    return matrix - values.where(values.abs() < floor, 0)


def _variational_inv_quad(rhs: Tensor, solution: Tensor, product: Tensor) -> Tensor:
    """``2 b' x - x' A x`` is greatest at the solution, so x needs no gradient of its own."""
    return (solution * (2 * rhs - product)).sum(-2)


def _warn_of_estimate(samples: Tensor) -> None:
    bound = standard_error_bound(samples)
    warnings.warn(
        f"The matrix-free log-determinant and its gradient are estimated from {_NUM_PROBES} fixed "
        f"probes, the former with a standard error below {bound:g}. To lower that, raise "
        f"gpytorch.settings.max_preconditioner_size above {_LEAST_RANK}.",
        NumericalWarning,
        stacklevel=1,
    )


def _generator() -> torch.Generator:
    return torch.Generator(device="cpu").manual_seed(0)
