"""The splines of a model as one list of functions: the kernel's F, and then any of the noise."""

import torch
from torch import Tensor

from gpfda_torch.fields.shrunken import ShrunkenField
from gpfda_torch.inference.optim.whitened import Curvature
from gpfda_torch.kernels import NonstationaryKernel


class Splines:
    """A view of the fields of a kernel made by `Family.with_splines`, and of one for the `noise`.

    Vectors and matrices over all coefficients run function by function.
    """

    def __init__(self, kernel: NonstationaryKernel, noise: ShrunkenField | None = None) -> None:
        self._fields = [part for part in kernel.modules() if isinstance(part, ShrunkenField)]
        self.in_kernel = sum(len(field.strengths) for field in self._fields)
        self._fields += [] if noise is None else [noise]
        self._counts = [len(field.strengths) for field in self._fields]
        self._parameters: list[Tensor] = [field.expansion.coefficients for field in self._fields]

    @property
    def coefficients(self) -> list[Tensor]:
        """Those of each function, (P,). They are views, so writing to them changes the model."""
        return [column for parameter in self._parameters for column in parameter.data.mT]

    @property
    def sizes(self) -> list[int]:
        """Each function's P."""
        return [len(own) for own in self.coefficients]

    @property
    def strengths(self) -> Tensor:
        """The penalties' λ, one for each function."""
        return torch.cat([field.strengths for field in self._fields])

    @strengths.setter
    def strengths(self, values: Tensor) -> None:
        for field, own in zip(self._fields, values.split(self._counts), strict=True):
            field.strengths.copy_(own)

    @property
    def roots(self) -> list[Tensor]:
        """For each function the R, (k, P), for which its roughness is |R c|²."""
        return self._repeated([field.root for field in self._fields])

    def designs(self, x: Tensor) -> list[Tensor]:
        """Each function's basis at `x`, (..., n, P)."""
        return self._repeated([own.expansion.basis(own._inputs(x)) for own in self._fields])

    def values(self, designs: list[Tensor]) -> Tensor:
        """The functions where they have these `designs`, (..., n, functions)."""
        pairs = zip(designs, self.coefficients, strict=True)
        return torch.stack([design @ own for design, own in pairs], dim=-1)

    def gradient(self, value: Tensor) -> Tensor:
        """The gradient of `value` in the coefficients."""
        return torch.cat([own.mT.flatten() for own in torch.autograd.grad(value, self._parameters)])

    def curvature(self, hessian: Tensor) -> Curvature:
        """Reorder a Hessian to the fields' own layout."""
        places = torch.arange(len(hessian), device=hessian.device)
        parts = zip(places.split([p.numel() for p in self._parameters]), self._counts, strict=True)
        order = torch.cat([own.view(count, -1).mT.flatten() for own, count in parts])
        return Curvature(self._parameters, hessian[order][:, order])

    def _repeated(self, values: list[Tensor]) -> list[Tensor]:
        return [own for own, count in zip(values, self._counts, strict=True) for _ in range(count)]
