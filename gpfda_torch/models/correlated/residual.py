"""The part of the curves that no few components describe."""

from typing import Any

import torch
from gpytorch.kernels import Kernel
from linear_operator import to_dense
from torch import Tensor

from ...fields.tabulated import Tabulated
from ...geometry import geocentric
from ..cube.kernel import CubeKernel
from .training import Training

_STEPS_PER_READING = 4


class ResidualKernel(Kernel):
    """The residual of a `CubeKernel`, Σ_j a_j(s, s') r_j(t, t'), on inputs in the user's units.

    Its variance is the same at all times. Its parameters are in the units that `steps` and
    `variance` set.

    Args:
        steps: The typical distance between neighbouring sites, and that between times.
        num_dims: The number of columns of a site's position in Euclidean space.
        extent: The size of the domain.
        variance: To start from.
        lonlat: Whether the sites are longitudes and latitudes.
    """

    def __init__(
        self,
        steps: tuple[float, float],
        num_dims: int,
        extent: float,
        variance: float,
        lonlat: bool,
    ) -> None:
        super().__init__()
        self.steps, self.variance, self.lonlat = steps, variance, lonlat
        one = Tabulated(torch.zeros(1), torch.ones(1, 1))
        cube = CubeKernel(num_dims, extent / steps[0], one, [1.0], one, residual_variance=1.0)
        self.in_space, self.in_time = cube.ranges, cube.residual_in_time.base_kernel

    @property
    def batch_shape(self) -> torch.Size:
        return torch.Size()  # the ranges are a batch of kernels, but they are summed

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        (sites1, times1), (sites2, times2) = self._in_steps(x1), self._in_steps(x2)
        in_space = to_dense(self.in_space(sites1, sites2, diag=diag))
        in_time = to_dense(self.in_time.forward(times1, times2, diag=diag))
        return self.variance * (in_space * in_time).sum(-2 if diag else -3)

    def _in_steps(self, x: Tensor) -> tuple[Tensor, Tensor]:
        sites = geocentric(x[..., :-1]) if self.lonlat else x[..., :-1]
        return sites.unsqueeze(-3) / self.steps[0], x[..., None, :, -1:] / self.steps[1]


def add_residual(training: Training, lonlat: bool) -> None:
    """Hand half of the noise to a residual term. The mean and the eigenfunctions are then fixed."""
    model, x, positions = training.model, training.data.x, training.positions
    model.likelihood.noise = half = model.likelihood.noise.detach() / 2
    times = x[:, -1].unique()
    # Scattered times are all distinct, and then the gaps that matter are those within a curve.
    count = min(len(times), _STEPS_PER_READING * len(x) / len(positions))
    steps = training.spacing, (times[-1] - times[0]).item() / count
    with torch.device("cpu"):
        residual = ResidualKernel(steps, positions.size(1), training.extent, half.item(), lonlat)
    model.covar_module = training.kernel + residual.to(x)
    training.functions.requires_grad_(False)
