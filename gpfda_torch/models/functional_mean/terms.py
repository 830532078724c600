"""The terms of a functional linear model: their design, their penalty and their coefficients."""

from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from ...basis.interval import Basis
from ...basis.smoothing import REACH, NormalEquations, Smooth, balance, ladder, minimise_gcv, solve
from .covariates import Sample

_COLLINEAR = 1e-7  # a singular value of standardised columns, over the largest
_CONSTANT = 1e-13  # a column's standard deviation over its size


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

        Each function has a penalty on its slope too, so that no trend is fitted to chance.

        An intercept is the mean curve at some origin of the covariates, and how rough it is depends
        on that origin. So GCV chooses the origin too, and the user's own plays no part.
        """
        count, gram, size = self.varying, equations.gram, self.basis.size
        if not count:
            return solve(equations, torch.zeros_like(gram)), gram.new_empty(0)
        kinds = [self._roughness(derivative) for derivative in sorted({1, self.derivative})]
        blocks = [gram[k * size :, k * size :][:size, :size] for k in range(count)]
        units = torch.stack([balance(block, kind) * kind for block in blocks for kind in kinds])
        identity = torch.eye(count, dtype=gram.dtype, device=gram.device)
        offsets = (count - 1) * self.is_centred

        def parts(point: Tensor) -> tuple[Tensor, Tensor]:
            logs, origin = point.split([len(units), offsets])
            moved = identity + pad(origin[None], (count - offsets, 0, 0, count - 1))
            return moved, (logs.exp()[:, None, None] * units).unflatten(0, (count, -1)).sum(1)

        starts = pad(ladder(len(units), gram), (0, offsets)) if start is None else start[None]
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
        blocks = torch.einsum("kab,kij->aibj", mixing[:, :, None] * mixing[:, None, :], own)
        return pad(blocks.flatten(2).flatten(0, 1), (0, constants, 0, constants))


def _with_uncertain_origin(penalty: Tensor, slopes: Tensor) -> Tensor:
    """The intercept's penalty once the origin is integrated out, so that bands allow for its error.

    Moving the origin by δ, which has a wide Gaussian prior, adds δ' `slopes` to the intercept.
    """
    cross = slopes @ penalty
    prior = torch.full_like(slopes[:, 0], REACH**-2).diag()
    return penalty - cross.mT @ torch.linalg.solve(cross @ slopes.mT + prior, cross)


def terms_for(
    sample: Sample,
    names: list[str] | None,
    basis: Basis,
    derivative: int,
    *,
    intercept: bool,
    concurrent: bool,
    device: torch.device,
) -> Terms:
    """Name and standardise the covariates, and refuse those whose effects cannot be told apart."""
    p, functional = sample.scalars.shape[-1], sample.functional.shape[-1]
    labels = [f"scalars[{k}]" for k in range(p)] + [f"functional[{k}]" for k in range(functional)]
    x = sample.covariates[sample.used]
    # Scalars that hold a column of ones, or an indicator for every group, have an intercept.
    weights = _weights_of_one(x[:, :p])
    if intercept and weights is not None and _is_a_difference(weights * _size(x[:, :p])):
        weights = None  # so that the intercept is added, and found to be collinear with them
    adds_intercept, is_centred = intercept and weights is None, intercept or weights is not None
    titles = ["intercept"] * adds_intercept + (names or labels[:p]) + labels[p:]
    if not titles:
        raise ValueError("With intercept=False the mean needs scalars or functional covariates.")
    if len(set(titles)) < len(titles):
        raise ValueError(f"The columns of scalars must leave each term its own name, not {titles}.")
    if adds_intercept:
        x, weights = np.column_stack([np.ones(len(x)), x]), np.ones(1)

    standardise = np.eye(len(titles))
    if weights is not None:
        one = np.pad(weights, (0, len(titles) - len(weights)))
        # The constant takes the place of the first column that has a real part in it.
        parts = np.abs(one) * _size(x)
        others = np.delete(standardise, np.argmax(parts > parts.max() / 100), axis=1)
        standardise = np.column_stack([one, others - np.outer(one, x.mean(0) @ others)])
    sizes = _size(x @ standardise)
    # What is left of a constant column is rounding, which must not be blown up.
    standardise /= np.where(sizes > _CONSTANT * _size(np.abs(x) @ np.abs(standardise)), sizes, 1e30)
    _refuse_collinear(x, standardise, titles, sample, p + adds_intercept)
    if is_centred:
        _refuse_common_curves(sample)
    varying = len(titles) - (0 if concurrent else functional)
    matrix = torch.as_tensor(standardise, device=device)
    return Terms(titles, basis, derivative, varying, matrix, adds_intercept, is_centred)


def _size(x: NDArray) -> NDArray:
    return np.sqrt(np.square(x).mean(0))


def _weights_of_one(x: NDArray) -> NDArray | None:
    """The w for which x w = 1, if there is one."""
    centre, spread = x.mean(0), np.ptp(x, axis=0)
    if len(constant := np.flatnonzero((spread <= _CONSTANT * np.abs(centre)) & (centre != 0))):
        return np.eye(len(centre))[constant[0]] / centre[constant[0]]
    if not len(centre):
        return None
    # Centring first tells a true constant from a column that merely has a large offset.
    spread = np.where(spread > 0, spread, 1)
    null = _null_space((x - centre) / spread)
    levels = null @ (centre / spread)
    if np.linalg.norm(levels) <= 10 * _COLLINEAR * (1 + np.linalg.norm(null * centre / spread)):
        return None
    return levels @ null / spread / (levels @ levels)


def _is_a_difference(parts: NDArray) -> bool:
    """Whether a constant comes from columns that cancel, as one quantity in two units does.

    Indicators and proportions add up to theirs, and are meant to stand in for the intercept.
    """
    least = 1e-6 * np.abs(parts).max()
    return bool((parts > least).any() and (parts < -least).any())


def _null_space(z: NDArray) -> NDArray:
    """Orthonormal rows v for which z v = 0."""
    _, values, vectors = np.linalg.svd(np.linalg.qr(z, mode="r"))
    return vectors[np.sum(values > _COLLINEAR * values.max()) :]


def _refuse_collinear(
    x: NDArray, standardise: NDArray, titles: list[str], sample: Sample, scalars: int
) -> None:
    null = _null_space(x @ standardise)
    if not len(null):
        return
    sizes = _size(x)
    parts = np.abs(standardise @ null[0]) * np.where(sizes > 0, sizes, 1)
    involved = np.flatnonzero(parts > 1e-6 * parts.max())
    count, _, p = sample.scalars.shape
    arguments = [f"scalars, of shape {(count, p)}"] * bool(p and involved[0] < scalars)
    arguments += [f"functional, of shape {sample.functional.shape}"] * bool(involved[-1] >= scalars)
    raise ValueError(
        f"The covariates in {', and '.join(arguments)}, are collinear: a combination of the "
        f"columns {[titles[k] for k in involved]} is zero on all {sample.used.any(1).sum()} "
        f"observed curves, so the {len(titles)} terms have rank {len(titles) - len(null)}. "
        "Drop a column, or add curves."
    )


def _refuse_common_curves(sample: Sample) -> None:
    """A function of time alone cannot be told from the intercept."""
    x = sample.functional[sample.used]
    times, first, index = np.unique(sample.t[sample.used], return_index=True, return_inverse=True)
    is_common = (x == x[first][index]).all(0)
    if 2 * len(times) <= len(x) and is_common.any():
        raise ValueError(
            f"functional, of shape {sample.functional.shape}, has the same values on every curve "
            f"in column {is_common.argmax()}, which is therefore collinear with the intercept. "
            "Drop it, or set intercept=False."
        )
