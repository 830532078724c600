"""From curves in long form to their mean and components: smooth, choose K, and refine."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from sklearn.exceptions import ConvergenceWarning
from torch import Tensor

from ...basis.bspline import BSplineBasis
from ...basis.curve_sums import CurveSums, pair_equations, smooth_covariance, with_ridge
from ...basis.interval import checked_count
from ...basis.smoothing import smooth
from ..long_form import LongForm
from . import reduced_rank
from .functions import SplineEigenfunctions, SplineMean
from .reduced_rank import ReducedRank, fit_noise, principal_axes, unit_gram

_MOST_BY_DEFAULT = 40  # splines: smoothing the covariance costs their number to the sixth power
_FOLDS = 5
_FIRST_SHARE = 0.9  # of the variance: where the search for K starts
_LEAST_START = 1e-3  # of the variance: EM is slow to wake a component that starts near zero


@dataclass(frozen=True, eq=False)
class Components:
    """A fit of independent curves. `model` describes (y - centre) / scale; the rest is in y's unit."""

    basis: BSplineBasis
    centre: float
    scale: float
    model: ReducedRank

    @property
    def eigenvalues(self) -> Tensor:
        """(K,), in falling order."""
        loadings = self.model.coefficients[:, 1:] * self.scale
        return (loadings * (self.basis.penalty(0).to(loadings) @ loadings)).sum(0)

    @property
    def noise_variance(self) -> float:
        return self.model.noise.item() * self.scale**2

    def mean(self) -> SplineMean:
        """A new, trainable module."""
        return SplineMean(self.basis, self.model.coefficients[:, 0], self.centre, self.scale)

    def eigenfunctions(self) -> SplineEigenfunctions:
        """A new, trainable module."""
        return SplineEigenfunctions(self.basis, self.model.coefficients[:, 1:])

    def sums(self, data: LongForm) -> CurveSums:
        """What `model` needs of these curves, which may be new ones."""
        y = (data.y - self.centre) / self.scale
        return CurveSums.of(self.basis, data.index, data.t, y, data.n_curves)

    def scores(self, sums: CurveSums) -> tuple[Tensor, Tensor]:
        """The conditional mean, (N, K), and covariance, (N, K, K), of each curve's scores."""
        scores, spread = self.model.scores(sums), self.eigenvalues.sqrt()
        return scores.mean * spread, scores.covariance * spread * spread[:, None]

    def log_likelihood(self, sums: CurveSums) -> float:
        standardised = self.model.scores(sums).log_likelihood.sum()
        return (standardised - sums.counts.sum() * math.log(self.scale)).item()


@torch.no_grad()
def fit_components(
    data: LongForm,
    n_components: Any = None,
    n_basis: int | None = None,
    refine: bool = True,
    seed: int = 0,
) -> tuple[Components, CurveSums]:
    """Fit the curves as if they were independent. The arguments are those of `PACE`."""
    n_curves, n_times = _check_support(data)
    basis = _basis_for(data, n_basis, n_curves, n_times, n_components)
    most = min(basis.size, n_times, n_curves - 1)
    _check_n_components(n_components, most, basis.size, n_times, n_curves)

    centre = data.y.mean().item()
    scale = (data.y - centre).square().mean().sqrt().item() or 1.0
    y = (data.y - centre) / scale
    every = CurveSums.of(basis, data.index, data.t, y, data.n_curves)
    mean = smooth(with_ridge(every.pooled()), [basis.penalty(2)])[0]
    pairs = pair_equations(basis, every, data.index, data.t, y, mean.coefficients)
    gram = unit_gram(basis, y)
    axes = principal_axes(gram, smooth_covariance(basis, pairs))
    variances, total = (axes * (gram @ axes)).sum(0), mean.squares / len(y) + reduced_rank.FLOOR
    if refine:
        axes = axes * (_LEAST_START * total / variances).clamp_min(1).sqrt()
    sums = every[every.counts > 0]

    def improve(model: ReducedRank, curves: CurveSums) -> ReducedRank:
        return reduced_rank.refine(model, curves, basis) if refine else fit_noise(model, curves)

    def start(rank: int) -> ReducedRank:
        noise = (total - variances[:rank].sum()).clamp_min(total / 10)
        return ReducedRank(torch.cat([mean.coefficients[:, None], axes[:, :rank]], dim=1), noise)

    @cache
    def fitted(rank: int) -> ReducedRank:
        return improve(start(rank), sums)

    def information(rank: int) -> float:
        model = fitted(rank)
        freedom = model.freedom if refine else rank * mean.freedom.item()
        deviance = -2 * model.scores(sums).log_likelihood.sum().item()
        return deviance + max(math.log(n_curves), 2) * freedom

    def held_out(rank: int) -> float:
        fold = y.new_tensor(np.random.default_rng(seed).permutation(n_curves) % _FOLDS)
        parts = ((sums[fold != k], sums[fold == k]) for k in range(min(_FOLDS, n_curves)))
        fits = (improve(start(rank), seen).scores(hidden) for seen, hidden in parts)
        return -sum(scores.log_likelihood.sum().item() for scores in fits)

    if isinstance(n_components, Integral):
        rank = int(n_components)
    elif isinstance(n_components, Real):
        rank = min(_explaining(variances, float(n_components)), most)
    else:
        first = min(_explaining(variances, _FIRST_SHARE), most)
        rank = _descend(information if n_components is None else held_out, first, most)
    if not fitted(rank).converged:
        message = f"The likelihood of {rank} components was still changing when the fit stopped."
        warnings.warn(message, ConvergenceWarning, stacklevel=4)
    return Components(basis, centre, scale, _signed(fitted(rank))), every


def _explaining(variances: Tensor, share: float) -> int:
    return int((variances.cumsum(0) < share * variances.sum()).sum()) + 1


def _descend(loss: Callable[[int], float], rank: int, most: int) -> int:
    """A local minimum of `loss` over 1, ..., `most`, from `rank`."""
    loss = cache(loss)
    for step in (1, -1):
        while 1 <= rank + step <= most and loss(rank + step) < loss(rank):
            rank += step
    return rank


def _signed(model: ReducedRank) -> ReducedRank:
    """Make each component positive where its coefficients first reach half their largest size."""
    sizes = model.coefficients.abs()
    first = (sizes > sizes.amax(0) / 2).byte().argmax(0, keepdim=True)
    signs = model.coefficients.gather(0, first)[0].sign()
    signs[0] = 1
    root = model.error_root
    root = None if root is None else root * signs.repeat_interleave(len(sizes))[:, None]
    return ReducedRank(
        model.coefficients * signs, model.noise, root, model.freedom, model.converged
    )


def _basis_for(
    data: LongForm, size: int | None, n_curves: int, n_times: int, n_components: Any
) -> BSplineBasis:
    if size is None:
        # Penalties do the smoothing, so the basis need only be ample for so much data.
        ample = min(round(6 + len(data.t) ** 0.25 + len(data.t) / n_curves / 5), _MOST_BY_DEFAULT)
        wanted = int(n_components) + 4 if isinstance(n_components, Integral) else 0
        size = min(max(ample, min(wanted, _MOST_BY_DEFAULT)), n_times + 2)
    domain = data.t.min().item(), data.t.max().item()
    return BSplineBasis(domain, checked_count("n_basis", size, least=4))


def _check_support(data: LongForm) -> tuple[int, int]:
    """The numbers of observed curves and of distinct times, if they allow a covariance."""
    if not len(data.y):
        raise ValueError("y has no observed value.")
    counts, n_times = data.index.bincount(), len(data.t.unique())
    if (n_curves := int(counts.count_nonzero())) < 2:
        raise ValueError("A covariance needs at least two observed curves, not one. Use GPR.")
    if n_times < 2:
        raise ValueError(f"Curves need at least two distinct times, but all are {data.t[0]}.")
    if counts.max() < 2:
        raise ValueError(
            f"Each of the {n_curves} curves has one observation, which says nothing of the "
            "covariance between times. The rows of one curve must share their label or site."
        )
    return n_curves, n_times


def _check_n_components(value: Any, most: int, size: int, n_times: int, n_curves: int) -> None:
    if isinstance(value, Integral):
        if checked_count("n_components", value) > most:
            raise ValueError(
                f"n_components={value} is more than the data support: {n_curves} curves at "
                f"{n_times} distinct times, in {size} splines, allow at most {most}."
            )
    elif not (0 < float(value) < 1 if isinstance(value, Real) else value in (None, "cv")):
        raise ValueError(
            "n_components must be a whole number, a share of the variance between 0 and 1, "
            f'"cv" or None, not {value!r}.'
        )
