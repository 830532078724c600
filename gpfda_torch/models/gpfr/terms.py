"""The terms of a functional linear model: their design, their penalty and their coefficients."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from gpfda_torch.basis import BSplineBasis
from gpfda_torch.basis.interval import Basis
from gpfda_torch.basis.smoothing import (
    LOG_WEIGHT_BOUND,
    NormalEquations,
    Smooth,
    balance,
    log_weight_grid,
    minimise_gcv,
    solve,
)

_FEW_SPLINES, _MOST_SPLINES = 20, 40


@dataclass(frozen=True, eq=False)
class Terms:
    """The mean Σ xₖ βₖ(t) of K covariates, with any intercept as the first.

    It is computed in standardised covariates z = x A, whose coefficient functions γ give β = A γ.
    The first `varying` of them are expanded in the basis, and the rest are constants.
    """

    names: list[str]
    basis: Basis
    derivative: int
    varying: int
    standardise: Tensor  # (K, K): A
    adds_intercept: bool
    is_centred: bool  # whether z starts with the constant, and the others have mean zero

    def design(self, t: Tensor, covariates: Tensor) -> Tensor:
        """From times, (...,), and the user's covariates, (..., p + F), to (..., P)."""
        z = pad(covariates, (int(self.adds_intercept), 0), value=1.0) @ self.standardise
        return self._expanded(z, self.basis(t))

    def coefficient_design(self, t: Tensor) -> Tensor:
        """The design of each β at `t`, (m,): (K, m, P)."""
        return self._expanded(self.standardise[:, None].expand(-1, len(t), -1), self.basis(t))

    def constant(self) -> Tensor:
        """The (P,) coefficients of a mean of one, or zeros if the terms are not centred."""
        with torch.device("cpu"):
            one = self.basis._coefficients_of_one().to(self.standardise) * self.is_centred
        return pad(one, (0, self.varying * (len(one) - 1) + len(self.names) - len(one)))

    def fit_with(self, equations: NormalEquations, weights: Tensor) -> Smooth:
        """Solve with the penalty Σ λₖ J(βₖ), for `weights` λ, (varying,)."""
        to_user = self.standardise[: self.varying, : self.varying]
        own = weights[:, None, None] * self._roughness(self.derivative)
        return solve(equations, self._penalty(to_user, own))

    def fit_by_gcv(self, equations: NormalEquations, start: Tensor | None) -> tuple[Smooth, Tensor]:
        """Solve with the best penalties, and return their parameters as the next `start`.

        Each function's first derivative is penalised too, so that no trend is fitted to chance.

        An intercept is the mean curve at some origin of the covariates, and how rough it is depends
        on that origin. So GCV chooses the origin too, and the user's own plays no part.
        """
        count, gram, size = self.varying, equations.gram, self.basis.size
        if not count:
            return solve(equations, torch.zeros_like(gram)), gram.new_empty(0)
        kinds = [self._roughness(derivative) for derivative in sorted({1, self.derivative})]
        grams = [gram[k * size :, k * size :][:size, :size] for k in range(count)]
        units = torch.stack([balance(own, kind) * kind for own in grams for kind in kinds])
        identity = torch.eye(count, dtype=gram.dtype, device=gram.device)
        offsets = (count - 1) * self.is_centred

        def parts(point: Tensor) -> tuple[Tensor, Tensor]:
            logs, origin = point.split([len(units), offsets])
            moved = identity + pad(origin[None], (count - offsets, 0, 0, count - 1))
            return moved, (logs.exp()[:, None, None] * units).unflatten(0, (count, -1)).sum(1)

        starts = (
            pad(log_weight_grid(len(units), gram), (0, offsets)) if start is None else start[None]
        )
        point = minimise_gcv(equations, lambda point: self._penalty(*parts(point)), starts)
        moved, own = parts(point)
        fit = solve(equations, self._penalty(moved, own))
        if offsets:
            slopes = fit.coefficients[size : count * size].view(offsets, size)
            own = torch.cat([_with_uncertain_origin(own[0], slopes)[None], own[1:]])
            wider = solve(equations, self._penalty(moved, own))
            fit = fit._replace(root=wider.root, freedom=wider.freedom)
        return fit, point

    def _expanded(self, z: Tensor, functions: Tensor) -> Tensor:
        products = z[..., : self.varying, None] * functions[..., None, :]
        return torch.cat([products.flatten(-2), z[..., self.varying :]], dim=-1)

    def _roughness(self, derivative: int) -> Tensor:
        """The matrix of J, the integrated squared derivative on a domain of unit length."""
        with torch.device("cpu"):
            root = self.basis._unit_penalty_root(derivative).to(self.standardise)
        return root.mT @ root

    def _penalty(self, mixing: Tensor, own: Tensor) -> Tensor:
        """The (P, P) penalty on γ, if function k of `mixing` γ has the penalty matrix `own[k]`."""
        constants = len(self.names) - self.varying
        submatrices = torch.einsum("kab,kij->aibj", mixing[:, :, None] * mixing[:, None, :], own)
        return pad(submatrices.flatten(2).flatten(0, 1), (0, constants, 0, constants))


def _with_uncertain_origin(penalty: Tensor, slopes: Tensor) -> Tensor:
    """The intercept's penalty once the origin is integrated out, so that bands allow for its error.

    Moving the origin by δ, which has a wide Gaussian prior, adds δ' `slopes` to the intercept.
    """
    cross = slopes @ penalty
    prior = torch.full_like(slopes[:, 0], LOG_WEIGHT_BOUND**-2).diag()
    return penalty - cross.mT @ torch.linalg.solve(cross @ slopes.mT + prior, cross)


def basis_for(given: Basis | None, t: Tensor) -> Basis:
    """The user's basis, if it covers the observed times `t`, or else B-splines on their range."""
    low, high, distinct = t.min().item(), t.max().item(), len(t.unique())
    if distinct < 2:
        raise ValueError(f"t must hold at least two distinct observed times, not only {low}.")
    if given is None:
        size = max(distinct // 2, min(distinct, _FEW_SPLINES), 4)
        return BSplineBasis((low, high), min(size, _MOST_SPLINES))
    if not isinstance(given, Basis):
        raise TypeError(f"basis must be a BSplineBasis or a FourierBasis, not {given!r}.")
    lower, upper = given.domain
    slack = 1e-6 * (upper - lower)  # for times that were rounded to float32
    if not given.periodic and (low < lower - slack or high > upper + slack):
        raise ValueError(f"t runs from {low} to {high}, beyond the basis on {(lower, upper)}.")
    return given
