"""The GPyTorch model of several outputs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from gpytorch.constraints import Positive
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.likelihoods.noise_models import HomoskedasticNoise
from gpytorch.means import Mean
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from gpfda_torch.inference.likelihood.model import Replicates
from gpfda_torch.inference.optim.whitened import Curvature
from gpfda_torch.inference.training import Search, SelfStartingModel, rough_fit
from gpfda_torch.models.mgpr.starting import shortest_private, start_outputs
from gpfda_torch.models.mgpr.units import by_output, convolutions

# The loss's curvature in a correlation angle, for preconditioning. It is small because only points
# a length scale apart count as independent. Just its order of magnitude matters.
_ANGLE_CURVATURE = 0.05


class PerOutputNoise(HomoskedasticNoise):
    """A noise variance for each output. The likelihood needs the inputs: `likelihood(f, x)`."""

    def __init__(self, num_outputs: int) -> None:
        super().__init__(noise_constraint=Positive())
        self.raw_noise = torch.nn.Parameter(torch.zeros(num_outputs))

    def forward(self, *params: Any, shape: Any = None, **kwargs: Any) -> DiagLinearOperator:
        if not params:
            raise ValueError("The noise depends on the output, so call likelihood(f, x).")
        x = params[0] if isinstance(params[0], Tensor) else params[0][0]
        return DiagLinearOperator(by_output(self.noise, x))


class OutputsModel(SelfStartingModel):
    """A `GPModel` with a noise variance for each output."""

    def __init__(self, mean: Mean, kernel: Kernel, num_outputs: int) -> None:
        likelihood = GaussianLikelihood()
        likelihood.noise_covar = PerOutputNoise(num_outputs)
        super().__init__(mean, kernel, likelihood)

    def position(self, x: Tensor) -> Tensor:
        return x[..., :-1]

    def noise_at(self, x: Tensor) -> Tensor:
        return by_output(self.likelihood.noise, x)

    def search(
        self, groups: Sequence[Replicates], random: np.random.Generator, progress: bool | None
    ) -> Search:
        start_outputs(self, groups, int(random.integers(2**31)))
        start = rough_fit(self, groups, random)
        parts, shortest = convolutions(self.covar_module), shortest_private(self, groups)
        for part in parts:
            part.private_lengthscale = part.private_lengthscale.detach().maximum(shortest)
            start.floors[part.raw_private_lengthscale] = shortest
        angles: list[Tensor] = [part.raw_angle for part in parts if part.raw_angle is not None]
        if not angles:
            return Search(start)
        diagonal = torch.full_like(torch.cat(angles), _ANGLE_CURVATURE)
        return Search(start, Curvature(angles, diagonal.diag_embed()))
