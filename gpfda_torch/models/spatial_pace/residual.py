"""A space-time residual term, for what the leading components leave out."""

from typing import Any

import torch
from gpytorch.kernels import Kernel
from linear_operator import to_dense
from torch import Tensor

from gpfda_torch.kernels import CPACEKernel
from gpfda_torch.kernels.mixtures import N_RANGES, spatial_ranges, temporal_residuals
from gpfda_torch.models.spatial_pace.training import Training
from gpfda_torch.support.geometry import geocentric

_STEPS_PER_READING = 4


class WithResidual(Kernel):
    """A `CPACEKernel` plus the residual of a `CubeKernel`, Σ_j a_j(s, s') r_j(t, t').

    Inputs are in the user's units, and the residual's parameters in those that `steps` and
    `variance` set. Its variance is the same at all times.

    Args:
        scores: The covariance of the components.
        steps: The typical distance between neighbouring sites, and that between times.
        num_dims: The number of columns of a site's position in Euclidean space.
        extent: The size of the domain.
        variance: That of the residual, to start from.
        lonlat: Whether the sites are longitudes and latitudes. The search for neighbours reads it.
    """

    def __init__(
        self,
        scores: CPACEKernel,
        steps: tuple[float, float],
        num_dims: int,
        extent: float,
        variance: float,
        lonlat: bool,
    ) -> None:
        super().__init__()
        self.scores, self.steps, self.variance, self.lonlat = scores, steps, variance, lonlat
        self.in_space = spatial_ranges(num_dims, extent / steps[0])
        self.in_time = temporal_residuals(1.0)[-N_RANGES:]  # without the one for white in space

    @property
    def batch_shape(self) -> torch.Size:
        return torch.Size()  # the ranges are a batch of kernels, but they are summed

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        return to_dense(self.scores.forward(x1, x2, diag=diag)) + self.residual(x1, x2, diag)

    def residual(self, x1: Tensor, x2: Tensor, diag: bool = False) -> Tensor:
        """The covariance of the residual alone."""
        (sites1, times1), (sites2, times2) = self._in_steps(x1), self._in_steps(x2)
        in_space = to_dense(self.in_space(sites1, sites2, diag=diag))
        in_time = to_dense(self.in_time.forward(times1, times2, diag=diag))
        return self.variance * (in_space * in_time).sum(-2 if diag else -3)

    def _in_steps(self, x: Tensor) -> tuple[Tensor, Tensor]:
        sites = geocentric(x[..., :-1]) if self.lonlat else x[..., :-1]
        return sites.unsqueeze(-3) / self.steps[0], x[..., None, :, -1:] / self.steps[1]


def add_residual(training: Training, lonlat: bool) -> None:
    """Move half the noise into a residual term. The mean and the eigenfunctions are then fixed."""
    model, x, positions = training.model, training.data.x, training.positions
    model.likelihood.noise = half = model.likelihood.noise.detach() / 2
    times = x[:, -1].unique()
    # Scattered times are all distinct, and then the gaps that matter are those within a curve.
    count = min(len(times), _STEPS_PER_READING * len(x) / len(positions))
    steps = training.spacing, (times[-1] - times[0]).item() / count
    with torch.device("cpu"):
        model.covar_module = WithResidual(
            training.kernel, steps, positions.size(1), training.extent, half.item(), lonlat
        ).to(x)
    training.functions.requires_grad_(False)
