"""The full model on more points than its covariance matrix has room for."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from gpytorch.kernels import Kernel
from linear_operator.operators import DiagLinearOperator, LinearOperator
from torch import Tensor

from ..kernels.keops import Backend, KeOpsKernel, checked_backend
from ..operators.keops_prediction import MatrixFreePosteriorLinearOperator
from .method import GPModel, Latent, Method, Objective, Replicates

# The log-determinant and its gradient are separate estimates, so smaller gains are not real.
_LEAST_GAIN = 1e-5


@dataclass(frozen=True)
class KeOps(Method):
    """Keep the whole covariance, but only ever multiply by it: memory is linear in n.

    Each step of conjugate gradients takes time quadratic in n. See ``KeOpsKernel``, which the
    fitted model holds, and which tells the back end that it uses.

    Args:
        backend: ``"keops"``, ``"torch"``, or ``"auto"`` for KeOps wherever it can run.

    Example:
        >>> KeOps(backend="torch")
        KeOps(backend='torch')
    """

    backend: Backend = "auto"

    def __post_init__(self) -> None:
        checked_backend(self.backend)

    def describe(self) -> str:
        return (
            "approximate: the full covariance, solved by conjugate gradients to a relative "
            "residual of 1e-8, with an estimated log-determinant"
        )

    def wrap(self, kernel: Kernel, groups: Sequence[Replicates], seed: int) -> Kernel:
        base_kernel = kernel
        if isinstance(kernel, KeOpsKernel) and kernel.active_dims is None:
            base_kernel = kernel.base_kernel
        wrapped = KeOpsKernel(base_kernel, self.backend).to(groups[0].x)
        wrapped.backend_for(groups[0].x)  # says what is missing before the fit starts
        return wrapped

    def objective(self, model: GPModel, groups: Sequence[Replicates], seed: int) -> Objective:
        def log_likelihood() -> Tensor:
            return torch.stack([_log_likelihood(model, data) for data in groups]).sum()

        return Objective(log_likelihood, tolerance=_LEAST_GAIN)

    def latent(self, model: GPModel, data: Replicates, x: Tensor, seed: int) -> Latent:
        mean, covariance = _posterior(model, data, x)
        return Latent(mean, covariance.diagonal())

    def joint(
        self, model: GPModel, data: Replicates, x: Tensor, seed: int
    ) -> tuple[Tensor, Tensor]:
        mean, covariance = _posterior(model, data, x)
        return mean, covariance.to_dense()


def _noisy_covariance(model: GPModel, data: Replicates) -> LinearOperator:
    return model.covar_module(data.x).evaluate_kernel() + DiagLinearOperator(model.noise(data))


def _log_likelihood(model: GPModel, data: Replicates) -> Tensor:
    residuals = model.residuals(data)
    inv_quad, logdet = _noisy_covariance(model, data).inv_quad_logdet(residuals.mT, logdet=True)
    return -(inv_quad + len(residuals) * (logdet + data.size * math.log(2 * math.pi))) / 2


def _posterior(model: GPModel, data: Replicates, x: Tensor) -> tuple[Tensor, LinearOperator]:
    train = _noisy_covariance(model, data)
    prior, cross = (model.covar_module(x, other).evaluate_kernel() for other in (x, data.x))
    mean = cross @ train.solve(model.residuals(data).mT)
    return mean.mT, MatrixFreePosteriorLinearOperator(prior, cross, train)
