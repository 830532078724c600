"""The nonstationary covariance in terms of F unconstrained functions θ(x).

They are the log length scales, then the logits of the angles, and then log σ.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import torch
from gpytorch.kernels import Kernel, ScaleKernel
from torch import Tensor

from gpfda_torch.basis import BSplineBasis
from gpfda_torch.fields import SphericalAnisotropy
from gpfda_torch.fields.axis_aligned import AxisAlignedAnisotropy
from gpfda_torch.fields.shrunken import ShrunkenField
from gpfda_torch.kernels import GeneralMaternKernel, NonstationaryKernel, PoweredExponentialKernel
from gpfda_torch.kernels.input_functions import InputFunction


@dataclass(frozen=True)
class Family:
    """The settings that fix the form of the covariance."""

    num_dims: int
    correlation: Any
    nu: float
    gamma: float
    separable: bool
    unit_variance: bool

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """The two axes of each angle, in the order of `SphericalAnisotropy`."""
        pairs = [] if self.separable else combinations(range(self.num_dims), 2)
        return sorted(pairs, key=lambda pair: pair[::-1])

    @property
    def names(self) -> list[str]:
        """A name for each function."""
        lengths = [f"lengthscale[{q}]" for q in range(self.num_dims)]
        angles = [f"angle[{p}, {q}]" for p, q in self.pairs]
        return lengths + angles + ([] if self.unit_variance else ["std"])

    def stationary(self) -> Kernel:
        """A stationary kernel with the same correlation along each axis."""
        kernel: Kernel
        if self.correlation == "matern":
            kernel = GeneralMaternKernel(self.nu, ard_num_dims=self.num_dims)
        else:
            kernel = PoweredExponentialKernel(self.gamma, ard_num_dims=self.num_dims)
        return kernel if self.unit_variance else ScaleKernel(kernel)

    def constants(self, stationary: Kernel) -> Tensor:
        """The θ, (F,), that match a fitted `stationary` kernel."""
        radial = stationary if self.unit_variance else stationary.base_kernel
        lengths = radial.lengthscale.flatten()
        scale = [] if self.unit_variance else [stationary.outputscale.log()[None] / 2]
        return torch.cat([lengths.log(), lengths.new_zeros(len(self.pairs)), *scale]).detach()

    def with_splines(
        self, bases: Sequence[BSplineBasis], dims: Sequence[int]
    ) -> NonstationaryKernel:
        """The kernel whose θ are splines in the columns `dims`."""
        shape = ShrunkenField(bases, self.num_dims + len(self.pairs), False, dims)
        scale = None if self.unit_variance else ShrunkenField(bases, None, True, dims)
        return self._kernel(shape, scale)

    def pointwise(self) -> NonstationaryKernel:
        """The kernel for inputs that carry their own θ, in F further columns."""
        shape = slice(self.num_dims, 2 * self.num_dims + len(self.pairs))
        scale = None if self.unit_variance else lambda x: x[..., -1].exp()
        return self._kernel(lambda x: x[..., shape], scale)

    def _kernel(self, shape: InputFunction, scale: InputFunction | None) -> NonstationaryKernel:
        kind = AxisAlignedAnisotropy if self.separable else SphericalAnisotropy
        with torch.device("cpu"):  # GPyTorch builds its modules on the default device
            anisotropy = kind(shape, self.num_dims)
            return NonstationaryKernel(
                anisotropy, scale, self.correlation, self.nu, self.gamma, num_dims=self.num_dims
            )
