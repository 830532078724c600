"""The data and the GPyTorch model on which every inference method works."""

from dataclasses import dataclass

import torch
from gpytorch.constraints import Positive
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.means import Mean
from gpytorch.models import ExactGP
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Replicates:
    """R independent curves seen at the same n inputs, which therefore share one factorisation.

    Nothing is missing: curves with other inputs, gaps or known errors form other groups. Leading
    batch dimensions appear only in the result of `take`.
    """

    x: Tensor  # (..., n, d), in the user's units
    y: Tensor  # (..., R, n), in the user's units, with the mean still in
    known_noise: Tensor | None = None  # (..., n): error variances, added to the model's noise

    @property
    def size(self) -> int:
        """The number of inputs, n."""
        return self.x.size(-2)

    def take(self, index: Tensor | slice) -> "Replicates":
        """The observations at `index`, (..., k): x is (..., k, d) and y is (..., R, k).

        The cost does not depend on n, so a mini-batch takes its points first and then asks the
        model for their residuals and noise.
        """
        known = None if self.known_noise is None else self.known_noise[index]
        return Replicates(self.x[index], self.y[:, index].movedim(0, -2), known)


class GPModel(ExactGP):
    """y = mean(x) + f(x) + noise, where f has covariance `covar_module`, all in the user's units.

    Inference methods use `covar_module`, `residuals` and `noise` only. A subclass overrides
    `noise_at` for noise that depends on the input, such as one variance for each output.
    """

    likelihood: GaussianLikelihood

    def __init__(self, mean: Mean, kernel: Kernel, likelihood: GaussianLikelihood | None = None):
        # GPyTorch's default constraint puts a floor of 1e-4 under the noise, whatever the units.
        likelihood = likelihood or GaussianLikelihood(noise_constraint=Positive())
        super().__init__(None, None, likelihood)
        self.mean_module = mean
        self.covar_module = kernel

    def forward(self, x: Tensor) -> MultivariateNormal:
        return MultivariateNormal(self.mean_module(x), self.covar_module(x))

    def position(self, x: Tensor) -> Tensor:
        """The columns of `x` that say where a point is: all, unless some are labels."""
        return x

    def noise_at(self, x: Tensor) -> Tensor:
        """The noise variance of a measurement at each of `x`, (..., n, d): (..., n)."""
        return self.likelihood.noise.expand(x.shape[:-1])

    def noise(self, data: Replicates) -> Tensor:
        """The noise variance of each observation, known errors included: (..., n)."""
        noise = self.noise_at(data.x)
        return noise if data.known_noise is None else torch.add(noise, data.known_noise)

    def residuals(self, data: Replicates) -> Tensor:
        """The observations less the mean: (..., R, n)."""
        return data.y - self.mean_module(data.x).unsqueeze(-2)
