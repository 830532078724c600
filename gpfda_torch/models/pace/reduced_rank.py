"""Curves as a spline mean, K spline components and noise, fitted by penalised EM."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from gpfda_torch.basis.curve_sums import CurveSums, with_ridge
from gpfda_torch.basis.interval import Basis
from gpfda_torch.basis.smoothing import LOG_WEIGHT_BOUND, NormalEquations, balance, solve

FLOOR = 1e-10  # of the noise and of a component's variance; the values are standardised
_MOST_STEPS = 300
_TOLERANCE = 2e-3  # of the log likelihood, in one step
_TOLERANCE_PER_ROW = 4e-6
UNPENALISED = 2  # the null space of a second-derivative penalty: straight lines


class ScorePosterior(NamedTuple):
    """The conditional law of N curves' standardised scores z."""

    mean: Tensor  # (N, K)
    covariance: Tensor  # (N, K, K)
    log_likelihood: Tensor  # (N,)


@dataclass(frozen=True, eq=False)
class ReducedRank:
    """y(t) = B(t)'(m + Wz) + ε, with K standard normal scores z."""

    coefficients: Tensor  # (P, 1 + K): m, then W
    noise: Tensor  # (): the variance of ε
    # ((1 + K) P, (1 + K) P): a root of the coefficients' covariance, function by function
    error_root: Tensor | None = None
    freedom: float = 0.0
    converged: bool = True

    @property
    def rank(self) -> int:
        return self.coefficients.size(1) - 1

    def scores(self, sums: CurveSums) -> ScorePosterior:
        """Condition each curve's scores on its observations."""
        # [r, Φ]'[r, Φ] / σ² for the residuals r, with the prior's precision added to Φ'Φ.
        table = sums.band.sandwich(sums.grams, self.coefficients)
        projected = self.coefficients.mT @ sums.moments.mT
        table[0, 0] += sums.squares - 2 * projected[0]
        table[0, 1:] = table[1:, 0] = projected[1:] - table[1:, 0]
        table /= self.noise
        table[1:, 1:].diagonal().add_(1)

        logdet = _sweep(table)
        quadratic, mean, covariance = table[0, 0], table[1:, 0], -table[1:, 1:]
        constant = sums.counts * (2 * math.pi * self.noise).log()
        return ScorePosterior(
            mean.mT, covariance.permute(2, 0, 1), -(quadratic + logdet + constant) / 2
        )

    def curves(self, sums: CurveSums) -> tuple[Tensor, Tensor]:
        """The conditional mean, (N, P), and covariance, (N, P, P), of each curve's coefficients.

        An error E in the coefficients moves a curve by E (1, z), less the part of that which its
        own observations undo by moving the scores. The covariance includes this, to first order.
        """
        scores, loadings = self.scores(sums), self.coefficients[:, 1:]
        mean = self.coefficients[:, 0] + scores.mean @ loadings.mT
        covariance = loadings @ scores.covariance @ loadings.mT
        if self.error_root is None:
            return mean, covariance
        roots = self.error_root.unflatten(0, (1 + self.rank, -1))
        submatrices = torch.einsum("apr,bqr->abpq", roots, roots)
        error = torch.tensordot(_second_moments(scores.mean, scores.covariance), submatrices)
        kept = -covariance @ sums.band.unfold(sums.grams) / self.noise
        kept.diagonal(dim1=1, dim2=2).add_(1)
        return mean, covariance + kept @ error @ kept.mT


def _sweep(table: Tensor) -> Tensor:
    """Turn each [[s, b'], [b, A]], (1 + K, 1 + K, N), into [[s - b'A⁻¹b, ·], [A⁻¹b, -A⁻¹]].

    Returns log det A, (N,). With the curves last, each of the K steps runs along all of them at
    once, which for thousands of tiny matrices is several times as fast as batched Cholesky.
    """
    logdet = torch.zeros_like(table[0, 0])
    for k in range(1, len(table)):
        column = table[k].clone()
        scaled = column / column[k]
        table.addcmul_(column[:, None], scaled, value=-1)
        table[k], table[:, k] = scaled, scaled
        table[k, k] = -1 / column[k]
        logdet += column[k].log()
    return logdet


def principal_axes(gram: Tensor, covariance: Tensor) -> Tensor:
    """W, (P, P), whose columns are √λₖ φₖ for the covariance B(s)'C B(t), by falling λ.

    `gram` is that of the basis on a unit interval. Eigenvalues below `FLOOR` are raised to it.
    """
    factor = torch.linalg.cholesky(gram)
    values, vectors = torch.linalg.eigh(factor.mT @ covariance @ factor)
    axes = torch.linalg.solve_triangular(factor.mT, vectors, upper=True)
    return (axes * values.clamp_min(FLOOR).sqrt()).flip(1)


def unit_gram(basis: Basis, like: Tensor) -> Tensor:
    """The Gram matrix of the basis, moved to an interval of length one."""
    return basis.penalty(0).to(like) / (basis.domain[1] - basis.domain[0])


def fit_noise(model: ReducedRank, sums: CurveSums) -> ReducedRank:
    """Maximise the likelihood over the noise alone."""
    for _ in range(_MOST_STEPS):
        scores, c = model.scores(sums), model.coefficients.mT.flatten()
        equations = _expected_equations(sums, _second_moments(scores.mean, scores.covariance))
        squares = equations.total - c @ (2 * equations.moment - equations.gram @ c)
        noise = (squares / equations.count).clamp_min(FLOOR)
        model, change = replace(model, noise=noise), (noise / model.noise).log().abs()
        if change < 1e-5:
            return model
    return replace(model, converged=False)


def refined(model: ReducedRank, sums: CurveSums, basis: Basis) -> ReducedRank:
    """Maximise the likelihood less λₖ ∫ f''² for the mean and for each component.

    The weights λ move with the fit, by Fellner and Schall's update towards their restricted
    maximum likelihood. The components come out orthogonal, by falling variance.
    """
    size, count = basis.size, int(sums.counts.sum())
    gram, penalty = unit_gram(basis, sums.grams), basis.penalty(2).to(sums.grams)
    penalty = penalty * balance(sums.pooled().gram, penalty)
    weights = gram.new_full((1 + model.rank,), 1e-3)
    tolerance, last = _TOLERANCE + _TOLERANCE_PER_ROW * count, [math.inf, math.inf]

    for _ in range(_MOST_STEPS):
        scores = model.scores(sums)
        value = scores.log_likelihood.sum().item()
        # Compare two steps: one can be flat where a growing penalty starts to lower the likelihood.
        if max(abs(value - earlier) for earlier in last) < tolerance:
            return model
        last = [last[1], value]

        equations = _expected_equations(sums, _standardised(scores))
        fit = solve(with_ridge(equations), torch.kron(weights.diag(), penalty))
        functions, roots = fit.coefficients.view(-1, size), fit.root.unflatten(0, (-1, size))
        noise = (fit.squares / (count - fit.freedom).clamp_min(count / 4)).clamp_min(FLOOR)

        penalised_freedom = size - UNPENALISED - weights * (roots * (penalty @ roots)).sum((1, 2))
        roughness = (functions @ penalty * functions).sum(1).clamp_min(FLOOR**2)
        weights = (noise * penalised_freedom / roughness).clamp(
            math.exp(-1.5 * LOG_WEIGHT_BOUND), math.exp(LOG_WEIGHT_BOUND / 2)
        )

        axes = principal_axes(gram, functions[1:].mT @ functions[1:])[:, : model.rank]
        # Rotate the error covariance with the components.
        overlap = functions[1:] @ gram @ axes
        left, _, right = torch.linalg.svd(overlap)
        roots = torch.cat([roots[:1], torch.tensordot((left @ right).mT, roots[1:], dims=1)])
        coefficients = torch.cat([functions[:1].mT, axes], dim=1)
        error_root = roots.flatten(0, 1) * noise.sqrt()
        model = ReducedRank(coefficients, noise, error_root, fit.freedom.item())
    return replace(model, converged=False)


def _standardised(scores: ScorePosterior) -> Tensor:
    """The scores' second moments, once they have mean zero and unit covariance over the curves.

    This is Liu, Rubin and Wu's parameter expansion (PX-EM). It moves their average into the mean
    and their covariance into the components in one step, where plain EM would take many.
    """
    centred = scores.mean - scores.mean.mean(0)
    spread = centred.mT @ centred / len(centred) + scores.covariance.mean(0)
    values, vectors = torch.linalg.eigh(spread)
    whiten = vectors * values.clamp_min(FLOOR).rsqrt() @ vectors.mT
    covariance = torch.einsum("ak,nkl,lb->nab", whiten, scores.covariance, whiten)
    return _second_moments(centred @ whiten, covariance)


def _second_moments(mean: Tensor, covariance: Tensor) -> Tensor:
    """E[(1, z)(1, z)'], (N, 1 + K, 1 + K), laid out with the curves last in memory for speed."""
    regressors = pad(mean.mT, (0, 0, 1, 0), value=1.0).contiguous()
    moments = regressors[:, None] * regressors
    moments[1:, 1:] += covariance.permute(1, 2, 0)
    return moments.permute(2, 0, 1)


def _expected_equations(sums: CurveSums, moments: Tensor) -> NormalEquations:
    """The regression of y on (1, z) ⊗ B(t), averaged over the scores' conditional law."""
    submatrices = sums.band.unfold(
        (moments.flatten(1).mT @ sums.grams).unflatten(0, moments.shape[1:])
    )
    moment = (moments[:, 0].mT @ sums.moments).flatten()
    gram = submatrices.transpose(1, 2).reshape(len(moment), -1)
    return NormalEquations(gram, moment, sums.squares.sum(), int(sums.counts.sum()))
