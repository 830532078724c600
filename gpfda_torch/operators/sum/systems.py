"""Exact ways to solve ``C = signal + diag(noise)``, with gradients."""

from __future__ import annotations

from typing import Protocol

import torch
from linear_operator.operators import LinearOperator
from torch import Tensor

from gpfda_torch.operators.cpace.operator import NoisyCPACELinearOperator
from gpfda_torch.operators.cpace.score_space import ScoreSpaceFactor
from gpfda_torch.operators.linalg.cholesky import cholesky_logdet, finite_cholesky
from gpfda_torch.operators.linalg.first_order import needs_graph
from gpfda_torch.operators.nystrom.noisy import NoisyNystromLinearOperator
from gpfda_torch.operators.separable.solvers import CholeskySolver


class System(Protocol):
    """The algebra of C over n rows."""

    def solve(self, rhs: Tensor) -> Tensor:
        """Return ``C^-1 rhs``, ``(..., n, p)``."""

    def inv_quad(self, rhs: Tensor) -> Tensor:
        """Return the diagonal of ``rhs' C^-1 rhs``, ``(..., p)``."""

    def logdet(self) -> Tensor:
        """Return ``log det C``, ``(...)``."""


class NoiseSystem:
    """Noise ``(..., n, 1)`` alone."""

    def __init__(self, noise: Tensor) -> None:
        self.noise = noise

    def solve(self, rhs: Tensor) -> Tensor:
        return rhs / self.noise

    def inv_quad(self, rhs: Tensor) -> Tensor:
        return (rhs * self.solve(rhs)).sum(-2)

    def logdet(self) -> Tensor:
        return self.noise.log().sum((-2, -1))


class DenseSystem(NoiseSystem):
    """Any signal, by a dense Cholesky factor."""

    def __init__(self, signal: LinearOperator, noise: Tensor) -> None:
        super().__init__(noise)
        # The mask keeps the infinite derivative of a root at zero out of the gradient.
        self.solver = CholeskySolver(signal, (1 / noise).where(noise.isfinite(), 0))

    def solve(self, rhs: Tensor) -> Tensor:
        return self.solver.solve(rhs)[0]

    def inv_quad(self, rhs: Tensor) -> Tensor:
        return self.solver.solve(rhs)[1]

    def logdet(self) -> Tensor:
        return super().logdet() + self.solver.logdet()


class ScoreSystem:
    """A CPACE signal, in score space. If it is constant, all solves share one factor."""

    def __init__(self, noisy: NoisyCPACELinearOperator) -> None:
        self.noisy, self.factor = noisy, None
        if not needs_graph(noisy):
            design, self.whitening = noisy.whiten()
            self.factor = ScoreSpaceFactor(design, noisy.signal.dense_covariances())

    def solve(self, rhs: Tensor) -> Tensor:
        if self.factor is None:
            return self.noisy.solve(rhs)
        return self.whitening * self.factor.solve(self.whitening * rhs)[0]

    def inv_quad(self, rhs: Tensor) -> Tensor:
        if self.factor is None:
            return self.noisy.inv_quad(rhs, reduce_inv_quad=False)
        return self.factor.solve(self.whitening * rhs)[2]

    def logdet(self) -> Tensor:
        return self.noisy.inv_quad_logdet(logdet=True)[1]


class WeightSystem(NoiseSystem):
    """A CPACE signal with Nyström scores, in weight space."""

    def __init__(self, noisy: NoisyNystromLinearOperator) -> None:
        super().__init__(noisy.noise_variances())
        self.space = noisy.factorise()

    def solve(self, rhs: Tensor) -> Tensor:
        return self.space.solve(rhs)

    def inv_quad(self, rhs: Tensor) -> Tensor:
        return self.space.inv_quad(rhs)

    def logdet(self) -> Tensor:
        return super().logdet() + self.space.logdet()


class WoodburySystem:
    """``C = A + U U'``, given the algebra of A and the root U, ``(..., n, r)``."""

    def __init__(self, base: System, root: Tensor) -> None:
        self.base, self.root, self.solved = base, root, base.solve(root)
        gram = root.mT @ self.solved
        identity = torch.eye(root.size(-1), dtype=root.dtype, device=root.device)
        self.cholesky = finite_cholesky(identity + (gram + gram.mT) / 2)

    def _weights(self, rhs: Tensor) -> Tensor:
        return torch.cholesky_solve(self.solved.mT @ rhs, self.cholesky)

    def solve(self, rhs: Tensor) -> Tensor:
        return self.base.solve(rhs - self.root @ self._weights(rhs))

    def inv_quad(self, rhs: Tensor) -> Tensor:
        # The weights minimise this form, so their error is of second order, and nothing cancels.
        weights = self._weights(rhs)
        return self.base.inv_quad(rhs - self.root @ weights) + weights.square().sum(-2)

    def logdet(self) -> Tensor:
        return self.base.logdet() + cholesky_logdet(self.cholesky)
