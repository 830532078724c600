"""A scaled kernel, part of whose variance each input has to itself."""

import copy
from typing import Any

import torch
from gpytorch.constraints import Positive
from gpytorch.kernels import Kernel
from linear_operator import to_dense
from torch import Tensor
from torch.nn import Parameter

from gpfda_torch.kernels.base import BaseKernel
from gpfda_torch.kernels.white import WhiteKernel


class NuggetKernel(BaseKernel):
    """v (k(x, x') + g [x = x']) / (1 + g), for a correlation k, with a nugget of g / (1 + g).

    It stands in for a `ScaleKernel`: `base_kernel` is k, and `outputscale` the whole variance v.
    `nugget_ratio`, g, is the variance of the nugget over that of the correlated part.
    """

    def __init__(self, base_kernel: Kernel, outputscale: float, nugget_ratio: float) -> None:
        super().__init__()
        self.base_kernel, self.white = base_kernel, WhiteKernel()
        for name in ("raw_outputscale", "raw_nugget_ratio"):
            self.register_parameter(name, Parameter(torch.zeros((), dtype=torch.float64)))
            self.register_constraint(name, Positive())
        self.initialize(outputscale=outputscale, nugget_ratio=nugget_ratio)

    @property
    def outputscale(self) -> Tensor:
        return self.raw_outputscale_constraint.transform(self.raw_outputscale)

    @outputscale.setter
    def outputscale(self, value: Tensor | float) -> None:
        self._set("raw_outputscale", value)

    @property
    def nugget_ratio(self) -> Tensor:
        return self.raw_nugget_ratio_constraint.transform(self.raw_nugget_ratio)

    @nugget_ratio.setter
    def nugget_ratio(self, value: Tensor | float) -> None:
        self._set("raw_nugget_ratio", value)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        shared = to_dense(self.base_kernel.forward(x1, x2, diag=diag, **params))
        ratio = self.nugget_ratio
        return (shared + ratio * self.white.forward(x1, x2, diag)) * self.outputscale / (1 + ratio)

    def _set(self, name: str, value: Tensor | float) -> None:
        raw = getattr(self, name)
        value = torch.as_tensor(value, dtype=raw.dtype, device=raw.device)
        self.initialize(**{name: getattr(self, f"{name}_constraint").inverse_transform(value)})


def without_nuggets(kernel: Kernel) -> Kernel:
    """`kernel`, or a copy with no nugget, for measuring how fast its correlation falls."""
    if not any(isinstance(part, NuggetKernel) for part in kernel.modules()):
        return kernel
    kernel = copy.deepcopy(kernel)
    for part in kernel.modules():
        if isinstance(part, NuggetKernel):
            part.outputscale = part.outputscale.detach() / (1 + part.nugget_ratio.detach())
            part.nugget_ratio = 0.0
    return kernel
