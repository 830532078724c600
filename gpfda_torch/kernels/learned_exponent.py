"""A covariance whose roughness is learned, at far less cost than a Matérn's."""

from typing import Any

import torch
from gpytorch.constraints import Interval
from torch import Tensor

from gpfda_torch.kernels.correlations import any_distance_power
from gpfda_torch.kernels.pairwise import Column
from gpfda_torch.kernels.stationary import RadialKernel

_LEAST_EXPONENT = 0.5  # below this, the process is hard to tell from noise


class LearnedExponentKernel(RadialKernel):
    r""":math:`\exp(-r^\gamma)` at a distance of r length scales, with γ learned in (0.5, 2).

    >>> kernel = LearnedExponentKernel().initialize(lengthscale=2.0)
    >>> kernel(torch.tensor([0.0, 2.0])).to_dense().detach()
    tensor([[1.0000, 0.3679],
            [0.3679, 1.0000]])
    """

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.raw_gamma = torch.nn.Parameter(torch.zeros(self.batch_shape))
        self.register_constraint("raw_gamma", Interval(_LEAST_EXPONENT, 2.0))

    @property
    def gamma(self) -> Tensor:
        """The exponent."""
        return self.raw_gamma_constraint.transform(self.raw_gamma)

    def _features(self, x: Tensor) -> tuple[Tensor, ...]:
        return *super()._features(x), self.gamma[..., None, None]

    def _formula(self, left: Any, right: Any) -> Column:
        # KeOps differentiates one side only, so both must carry their share of the exponent.
        gamma = (left[2][0] + right[2][0]) * 0.5
        return super()._formula([*left[:2], [gamma]], right)

    def _correlation(self, squared_distance: Column, num_dims: int, *shared: Column) -> Column:
        return (-any_distance_power(squared_distance, shared[0])).exp()
