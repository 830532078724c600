"""Methods that leave all their algebra to structured linear operators."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from linear_operator.operators import LinearOperator
from torch import Tensor

from gpfda_torch.inference.likelihood.gaussian import operator_log_density
from gpfda_torch.inference.likelihood.method import GPModel, Latent, Method, Objective, Replicates

# Smaller gains are lost in the error of an approximate likelihood, and each step is costly.
_LEAST_GAIN = 1e-5


@dataclass(frozen=True)
class OperatorMethod(Method):
    """A subclass gives the covariance of the observations, and the posterior, as operators."""

    @abstractmethod
    def _noisy_covariance(self, model: GPModel, data: Replicates) -> LinearOperator:
        """The covariance of one replicate's observations, (n, n)."""

    @abstractmethod
    def _posterior(
        self, model: GPModel, data: Replicates, x: Tensor
    ) -> tuple[Tensor, LinearOperator]:
        """The latent mean, (R, m), and covariance, (m, m), at `x`."""

    def _objective(self, model: GPModel, groups: Sequence[Replicates], seed: int) -> Objective:
        def log_likelihood() -> Tensor:
            return torch.stack([self._log_likelihood(model, data) for data in groups]).sum()

        return Objective(log_likelihood, tolerance=_LEAST_GAIN)

    def _latent(self, model: GPModel, data: Replicates, x: Tensor, seed: int) -> Latent:
        mean, covariance = self._posterior(model, data, x)
        return Latent(mean, covariance.diagonal())

    def _joint(
        self, model: GPModel, data: Replicates, x: Tensor, seed: int
    ) -> tuple[Tensor, Tensor]:
        mean, covariance = self._posterior(model, data, x)
        return mean, covariance.to_dense()

    def _log_likelihood(self, model: GPModel, data: Replicates) -> Tensor:
        return operator_log_density(self._noisy_covariance(model, data), model.residuals(data))
