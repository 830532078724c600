"""The splines of a kernel as one table, with a row of P coefficients for each of F functions."""

import torch
from torch import Tensor

from gpfda_torch.fields.shrunken import ShrunkenField
from gpfda_torch.inference.optim.whitened import Curvature
from gpfda_torch.kernels import NonstationaryKernel


class Splines:
    """A view of the fields of a kernel made by `Family.with_splines`."""

    def __init__(self, kernel: NonstationaryKernel) -> None:
        self._fields = [part for part in kernel.modules() if isinstance(part, ShrunkenField)]
        self._counts = [len(field.strengths) for field in self._fields]
        self._parameters: list[Tensor] = [field.expansion.coefficients for field in self._fields]

    @property
    def coefficients(self) -> Tensor:
        """(F, P). Setting them to (F, 1) makes the functions constant."""
        return torch.cat(self._parameters, dim=-1).detach().mT

    @coefficients.setter
    def coefficients(self, values: Tensor) -> None:
        for parameter, rows in zip(self._parameters, values.split(self._counts), strict=True):
            parameter.data.copy_(rows.mT)

    @property
    def strengths(self) -> Tensor:
        """The penalties' λ, (F,)."""
        return torch.cat([field.strengths for field in self._fields])

    @strengths.setter
    def strengths(self, values: Tensor) -> None:
        for field, own in zip(self._fields, values.split(self._counts), strict=True):
            field.strengths.copy_(own)

    @property
    def root(self) -> Tensor:
        """The R, (k, P), for which the roughness of a row c is |R c|²."""
        return self._fields[0].root

    def design(self, x: Tensor) -> Tensor:
        """The basis at `x`, (..., n, P)."""
        field = self._fields[0]
        return field.expansion.basis(field._inputs(x))

    def curvature(self, hessian: Tensor) -> Curvature:
        """Reorder a Hessian, (F P, F P), from the rows of the table to the fields' own layout."""
        places = torch.arange(len(hessian), device=hessian.device).view(sum(self._counts), -1)
        order = torch.cat([rows.mT.flatten() for rows in places.split(self._counts)])
        return Curvature(self._parameters, hessian[order][:, order])
