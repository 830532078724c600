"""From curves in long form to their mean and components: smooth, choose K, and refine."""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from sklearn.exceptions import ConvergenceWarning
from torch import Tensor

from gpfda_torch.basis.bspline import BSplineBasis
from gpfda_torch.basis.curve_sums import (
    CurveSums,
    pair_equations,
    pooled_equations,
    smooth_covariance,
    with_ridge,
)
from gpfda_torch.basis.smoothing import NormalEquations, Smooth, smooth
from gpfda_torch.models.common.decomposition import leading_signs
from gpfda_torch.models.pace.long_form import LongForm
from gpfda_torch.models.pace.reduced_rank import (
    FLOOR,
    ReducedRank,
    fit_noise,
    principal_axes,
    refined,
    unit_gram,
)
from gpfda_torch.models.pace.result import Components
from gpfda_torch.support.checks import checked_count, checked_flag
from gpfda_torch.support.progress import progress_bar

_MOST_BY_DEFAULT = 40  # splines: smoothing the covariance costs their number to the sixth power
_SPLINES_PER_FREEDOM = 1.4  # of the mean, when it is smoothed in the finest basis
_FOLDS = 5
_FIRST_SHARE = 0.9  # of the variance: where the search for K starts
_LEAST_START = 1e-3  # of the variance: EM is slow to grow a component that starts near zero
_LEAST_GAIN = 1.0  # of deviance: a component with no variance must not win by rounding


@torch.no_grad()
def fit_components(
    data: LongForm,
    n_components: Any = None,
    n_basis: int | None = None,
    refine: bool = True,
    seed: int = 0,
    progress: bool | None = False,
) -> tuple[Components, CurveSums]:
    """Fit the curves as if they were independent. The arguments are those of `PACE`."""
    seed, refine = checked_count("seed", seed, least=0), checked_flag("refine", refine)
    n_curves, n_times = _check_support(data)
    centre = data.y.mean().item()
    scale = (data.y - centre).square().mean().sqrt().item() or 1.0
    data = data._replace(y=(data.y - centre) / scale)

    size = _default_size(data, n_curves, n_times, n_components) if n_basis is None else n_basis
    basis = _splines(data, size)
    most = min(basis.size, n_times, n_curves - 1)
    _check_n_components(n_components, most, basis.size, n_times, n_curves)
    sums = CurveSums.of(basis, *data)
    mean = _smooth_mean(basis, sums.pooled())
    pairs = pair_equations(basis, sums, data.index, data.t, data.y, mean.coefficients)
    covariance = smooth_covariance(basis, pairs, len(data.y))

    with progress_bar(0, "Fitting components", progress) as bar:
        fits = _Fits(basis, sums[sums.counts > 0], mean, covariance, refine, bar.update)
        model = fits.of_rank(_rank(fits, n_components, most, seed))
    if not model.converged:
        message = f"The likelihood of {model.rank} components still changed when the fit stopped."
        warnings.warn(message, ConvergenceWarning, stacklevel=4)
    return Components(basis, centre, scale, _signed(model)), sums


class _Fits:
    """The fits with each number of components, which all start from one smoothed covariance."""

    def __init__(
        self,
        basis: BSplineBasis,
        sums: CurveSums,
        mean: Smooth,
        covariance: Tensor,
        refine: bool,
        on_fit: Callable[[], object],
    ) -> None:
        self.basis, self.sums, self.mean = basis, sums, mean
        self.refine, self.on_fit = refine, on_fit
        self.gram = unit_gram(basis, covariance)
        self.axes = principal_axes(self.gram, covariance)
        self._done: dict[int, ReducedRank] = {}

    def of_rank(self, rank: int) -> ReducedRank:
        if rank not in self._done:
            self._done[rank] = self._fit(rank, self.sums)
        return self._done[rank]

    def explaining(self, share: float, axes: Tensor) -> int:
        """How many of `axes`, (P, K), hold this share of their variance."""
        variances = self._variances(axes)
        return int((variances.cumsum(0) < share * variances.sum()).sum()) + 1

    def bic(self, rank: int) -> float:
        """BIC, with effective degrees of freedom, and the number of curves as the sample size."""
        model = self.of_rank(rank)
        freedom = model.freedom if self.refine else rank * self.mean.freedom.item()
        return _deviance(model, self.sums) + max(math.log(len(self.sums.counts)), 2) * freedom

    def held_out(self, rank: int, seed: int) -> float:
        """The deviance of each fold of curves under the fit to the others."""
        sums, count = self.sums, len(self.sums.counts)
        fold = sums.counts.new_tensor(np.random.default_rng(seed).permutation(count) % _FOLDS)
        hidden = [fold == k for k in range(min(_FOLDS, count))]
        return sum(_deviance(self._fit(rank, sums[~rows]), sums[rows]) for rows in hidden)

    def _fit(self, rank: int, sums: CurveSums) -> ReducedRank:
        self.on_fit()
        axes, total = self.axes[:, :rank], self.mean.squares / self.sums.counts.sum() + FLOOR
        variances = self._variances(axes)
        if self.refine:
            axes = axes * (_LEAST_START * total / variances).clamp_min(1).sqrt()
        noise = (total - variances.sum()).clamp_min(total / 10)
        start = ReducedRank(torch.cat([self.mean.coefficients[:, None], axes], dim=1), noise)
        return refined(start, sums, self.basis) if self.refine else fit_noise(start, sums)

    def _variances(self, axes: Tensor) -> Tensor:
        return (axes * (self.gram @ axes)).sum(0)


def _rank(fits: _Fits, n_components: Any, most: int, seed: int) -> int:
    if isinstance(n_components, Integral):
        return int(n_components)
    if isinstance(n_components, Real):
        rank = min(fits.explaining(float(n_components), fits.axes), most)
        # Noise in the smoothed covariance adds components that the likelihood takes away again.
        axes = fits.of_rank(rank).coefficients[:, 1:]
        return fits.explaining(float(n_components), axes) if fits.refine else rank

    loss = cache(fits.bic if n_components is None else lambda rank: fits.held_out(rank, seed))
    rank = min(fits.explaining(_FIRST_SHARE, fits.axes), most)
    while rank < most and loss(rank + 1) < loss(rank) - _LEAST_GAIN:
        rank += 1
    while rank > 1 and loss(rank - 1) < loss(rank) + _LEAST_GAIN:
        rank -= 1
    return rank


def _deviance(model: ReducedRank, sums: CurveSums) -> float:
    return -2 * model.scores(sums).log_likelihood.sum().item()


def _signed(model: ReducedRank) -> ReducedRank:
    """Make each component positive where its coefficients first reach half their largest size."""
    signs = leading_signs(model.coefficients.mT)[:, 0]
    signs[0] = 1
    root = model.error_root
    root = (
        None if root is None else root * signs.repeat_interleave(len(model.coefficients))[:, None]
    )
    return replace(model, coefficients=model.coefficients * signs, error_root=root)


def _default_size(data: LongForm, n_curves: int, n_times: int, n_components: Any) -> int:
    """How many splines. Penalties do the smoothing, so they need only be ample for the data."""
    most = min(_MOST_BY_DEFAULT, n_times + 2)
    finest = _splines(data, most)
    detail = _smooth_mean(finest, pooled_equations(finest, data.t, data.y)).freedom.item()
    for_data = 6 + len(data.y) ** 0.25 + len(data.y) / n_curves / 5
    for_components = int(n_components) + 4 if isinstance(n_components, Integral) else 0
    return min(round(max(for_data, for_components, _SPLINES_PER_FREEDOM * detail)), most)


def _splines(data: LongForm, size: int) -> BSplineBasis:
    domain = data.t.min().item(), data.t.max().item()
    return BSplineBasis(domain, checked_count("n_basis", size, least=4))


def _smooth_mean(basis: BSplineBasis, equations: NormalEquations) -> Smooth:
    return smooth(with_ridge(equations), [basis.penalty(2)])[0]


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
