"""Site covariates in the mean of a CPACE model, with coefficients that vary in time."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpfda_torch.models.common.arrays import as_array, as_inputs, column_labels
from gpfda_torch.models.pace.functions import SplineEigenfunctions
from gpfda_torch.models.spatial_pace.training import Training

_ROUNDS = 2  # of generalised least squares, each under the covariance of what the last one left
_ARD_STEPS = 200
_LEAST_GAIN = 3.0  # in the log marginal likelihood, for a covariate to be kept
_ROUNDING = 1e-12  # relative differences below this are no differences
_NEGLIGIBLE = 1e-6  # a prior variance, in units of the coefficient's sampling variance


class Covariates(NamedTuple):
    """The p covariates at the n observed readings."""

    values: Tensor  # (n, p), in the user's units
    at_sites: Tensor  # (N, p), at the sites that have a reading
    names: list[str] | None


def checked_covariates(covariates: Any, y: Any, site: Tensor) -> Covariates:
    """Check the argument of `CPACE.fit`. `site`, (n,), numbers the site of each observed row."""
    given, seen = as_array("covariates", covariates), ~np.isnan(as_array("y", y))
    table = given[:, None] if given.ndim == 1 else given
    if table.ndim != 2 or len(table) != len(seen) or not table.shape[1]:
        raise ValueError(
            f"covariates must have one row for each of the {len(seen)} rows of sites, and at least "
            f"one column, not shape {given.shape}."
        )
    rows, table = np.flatnonzero(seen), table[seen]
    if (bad := np.argwhere(~np.isfinite(table))).size:
        raise ValueError(
            f"covariates must be finite wherever y is observed, but column {bad[0, 1]} is not in "
            f"row {rows[bad[0, 0]]}."
        )
    _, first, place = np.unique(site.cpu().numpy(), return_index=True, return_inverse=True)
    differs = np.abs(table - table[first[place]]) > _ROUNDING * np.abs(table).max(axis=0)
    if (bad := np.argwhere(differs)).size:
        row, column = bad[0]
        raise ValueError(
            f"covariates must be constant at a site, but column {column} differs between rows "
            f"{rows[first[place[row]]]} and {rows[row]}. For covariates that change, use gf.GPFR."
        )
    values = torch.as_tensor(table, device=site.device)
    return Covariates(values, values[first.tolist()], column_labels(covariates))


@dataclass(frozen=True, eq=False)
class CovariateEffects:
    """Σ_j z_j β_j(t) for standardised covariates z, where β_j(t) = Σ_k b_jk ψ_k(t)."""

    names: list[str] | None
    centre: Tensor  # (p,)
    weight: Tensor  # (p,): z = (covariates - centre) * weight, which is zero for a constant
    shapes: SplineEigenfunctions  # ψ
    coefficients: Tensor  # (p, K): the posterior mean of b
    root: Tensor  # (R, p, K): of its covariance
    seen: Tensor  # (n, p): z at the readings

    def standardised(self, covariates: Any, count: int) -> Tensor:
        """z, (count, p), from a user's `covariates`."""
        values = as_inputs(
            "covariates", covariates, len(self.centre), self.centre.device, self.names
        )
        if len(values) != count:
            raise ValueError(
                f"covariates must have one row for each of the {count} sites, not {len(values)}."
            )
        return (values - self.centre) * self.weight

    def curves(self, z: Tensor, t: Tensor, coefficients: Tensor | None = None) -> Tensor:
        """The effect at S sites and T times, (..., S, T), of `coefficients` or the fitted ones."""
        b = self.coefficients if coefficients is None else coefficients
        return z @ b @ self.shapes(t).mT

    def at_readings(self, t: Tensor, coefficients: Tensor | None = None) -> Tensor:
        """The same at the readings, whose times are `t`: (..., n)."""
        b = self.coefficients if coefficients is None else coefficients
        return (self.seen @ b * self.shapes(t)).sum(-1)


def remove_effects(training: Training, covariates: Covariates) -> CovariateEffects:
    """Estimate the effects, and leave `training` with the readings less them.

    The ψ are the eigenfunctions of the readings themselves: an effect that matters makes curves
    differ between sites, so it lies in their span.
    """
    (values, at_sites, names), data = covariates, training.data
    centre, spread = at_sites.mean(0), at_sites.std(0, correction=0)
    weight = spread.reciprocal().where(spread > _ROUNDING * centre.abs(), 0)
    z, t, count = (values - centre) * weight, data.x[:, -1], len(training.kernel.score_kernels)
    effects = None
    for _ in range(_ROUNDS):
        training.fit_by_sites()
        if effects is None:
            shapes = training.functions.finished(list(range(count)))[1]
            zeros = z.new_zeros(len(centre), count)
            effects = CovariateEffects(names, centre, weight, shapes, zeros, zeros[None][:0], z)
        mean, root, _ = _selected(*_normal_equations(training, effects, data.y[0]), count)
        shape = effects.coefficients.shape
        effects = replace(effects, coefficients=mean.view(shape), root=root.unflatten(1, shape))
        training.set_response(data.y[0] - effects.at_readings(t))
    assert effects is not None
    return effects


@torch.no_grad()
def _normal_equations(
    training: Training, effects: CovariateEffects, y: Tensor
) -> tuple[Tensor, Tensor]:
    """X'Σ⁻¹X and X'Σ⁻¹(y - μ) for b, (pK, pK) and (pK,), with a shift of μ along ψ profiled out."""
    x = training.data.x
    shapes, residuals = effects.shapes(x[:, -1]), y - training.model.mean_module(x)
    z, count = torch.nn.functional.pad(effects.seen, (1, 0), value=1.0), shapes.size(1)
    design = (z[:, :, None] * shapes[:, None]).flatten(1).mT
    # Columns of the size of the residuals lose no digits when the mean is added to them.
    size = training.functions.start.scale / shapes.square().mean().sqrt()
    weighted = torch.stack([training.precision_times(size * column) / size for column in design])
    gram, moments = weighted @ design.mT, weighted @ residuals
    gram = (gram + gram.mT) / 2
    shift = gram[count:, :count] @ torch.linalg.pinv(gram[:count, :count], hermitian=True)
    return (
        gram[count:, count:] - shift @ gram[:count, count:],
        moments[count:] - shift @ moments[:count],
    )


class _Posterior(NamedTuple):
    mean: Tensor  # (q,)
    root: Tensor  # (R, q): of the covariance
    gain: float  # in the log marginal likelihood, over coefficients of zero


def _selected(gram: Tensor, moments: Tensor, count: int) -> _Posterior:
    """The fit without the covariates, of `count` coefficients each, that add too little to it."""
    kept = torch.ones_like(moments, dtype=torch.bool)
    best = _regression(gram, moments, kept)
    for first in reversed(range(0, len(kept), count)):
        fewer = kept.clone()
        fewer[first : first + count] = False
        if (rival := _regression(gram, moments, fewer)).gain > best.gain - _LEAST_GAIN:
            kept, best = fewer, rival
    return best


def _regression(gram: Tensor, moments: Tensor, kept: Tensor) -> _Posterior:
    """The posterior of the `kept` coefficients, from the normal equations. The others are zero.

    Each has a normal prior whose variance maximises the marginal likelihood (automatic relevance
    determination, by MacKay's updates). That of a coefficient with no support goes to zero.
    """
    information = gram.diagonal()
    unit = information.rsqrt().where(kept & (information > 0), 0)
    gram, moments = gram * unit * unit[:, None], moments * unit
    identity = torch.eye(len(gram), dtype=gram.dtype, device=gram.device)
    variances = 1 + moments.square()
    for _ in range(_ARD_STEPS):
        spread = variances.sqrt().where(variances > _NEGLIGIBLE, 0)
        factor = torch.linalg.cholesky(identity + gram * spread * spread[:, None])
        inverse = torch.linalg.solve_triangular(factor, identity, upper=False)
        root = inverse * spread
        mean = root.mT @ (root @ moments)
        determined = 1 - inverse.square().sum(0)
        variances = (mean.square() / determined).where(determined > 0, 0)
    gain = mean @ moments / 2 - factor.diagonal().log().sum()
    return _Posterior(mean * unit, (root * unit)[spread > 0], gain.item())
