"""Linear regression of a number on curves, by principal components or partial least squares."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from gpfda_torch.inference.likelihood.eigenpairs import NEGLIGIBLE
from gpfda_torch.models.common.arrays import as_array, as_points, as_result, result_kind
from gpfda_torch.models.common.decomposition import Decomposition
from gpfda_torch.models.common.settings import device_for
from gpfda_torch.models.common.summary import value_table
from gpfda_torch.models.mgpr.estimator import MGPR
from gpfda_torch.models.pace.estimator import PACE
from gpfda_torch.models.scalar_on_function.bases import (
    krylov_basis,
    precisions,
    principal_components,
)
from gpfda_torch.models.scalar_on_function.cases import as_responses, observed_cases
from gpfda_torch.models.scalar_on_function.covariance import fit_covariance
from gpfda_torch.models.scalar_on_function.covariates import CovariateGrids
from gpfda_torch.storage import Saveable
from gpfda_torch.support.checks import checked_count, checked_flag


class _SlopeRegression(RegressorMixin, Saveable, BaseEstimator, ABC):
    """Least squares on the scores of a basis, which a subclass chooses."""

    def __init__(
        self,
        n_components: int = 2,
        *,
        grid: Any = None,
        covariance: str | PACE | MGPR = "auto",
        scale: bool = True,
        device: str | torch.device | None = None,
        seed: int = 0,
        progress: bool | None = None,
    ) -> None:
        self.n_components = n_components
        self.grid = grid
        self.covariance = covariance
        self.scale = scale
        self.device = device
        self.seed = seed
        self.progress = progress

    def fit(self, x: Any, y: Any) -> Self:
        """Fit the model to N cases.

        Args:
            x: One covariate, ``(N, T)``, or a list of such. Several can also be one array, which
                scikit-learn can split: ``(N, M, T)``, or side by side, ``(N, T_1 + ... + T_M)``,
                with a list as ``grid``. NaN means not observed.
            y: The responses, ``(N,)``. A case with NaN is left out.
        """
        count = checked_count("n_components", self.n_components)
        scale, seed = checked_flag("scale", self.scale), checked_count("seed", self.seed, least=0)
        layout, observed = CovariateGrids.read(x, self.grid, device_for(self.device, y))
        observed, response = observed_cases(observed, y)
        _check_room(count, len(response) - 1, f"{len(response)} cases")
        _check_room(count, observed.size(-1), f"curves with n_features={observed.size(-1)} points")

        source = fit_covariance(
            self.covariance, layout, observed, seed=seed, progress=self.progress
        )
        mean, curves = _centred(source.complete(observed))
        level, residuals = _centred(response)
        root, quadrature = source.root(curves), layout.weights()
        factors = precisions(root, quadrature, layout) if scale else torch.ones_like(mean)
        weights = quadrature * factors
        parts = principal_components(root, weights, layout)
        _check_room(count, len(parts.eigenvalues), "the directions in which these curves vary")
        functions = self._basis(parts, residuals @ curves, count)

        scores = curves @ (functions * weights).mT
        orthonormal, triangle = torch.linalg.qr(scores)
        is_new = triangle.diagonal().square() > NEGLIGIBLE * scores.square().sum(0)
        _check_room(len(functions), int(is_new.sum()), "the observed parts of these curves")
        # Row j gives a curve's score less what the earlier scores say of it. So the slope with
        # j components is the sum of the first j steps.
        duals = torch.linalg.solve_triangular(triangle.mT, functions * factors, upper=False)
        gains = residuals @ orthonormal
        steps = gains[:, None] * duals

        like = result_kind(y)
        self._layout, self._source, self._like = layout, source, like
        self._mean, self._level, self._steps = mean, level, steps * quadrature
        self._explained = (gains / residuals.norm()).square().cumsum(0).tolist()
        self.n_components_, self.n_features_in_ = len(functions), len(mean)
        self.covariance_models_ = source.models
        self.intercept_ = (level - self._steps.sum(0) @ mean).item()
        self.slopes_ = [as_result(own, like) for own in layout.split(steps.sum(0))]
        self.components_ = [as_result(own, like) for own in layout.split(functions)]
        self.scores_ = as_result(scores, like)
        self.grids_ = [as_points(grid, like) for grid in layout.grids]
        return self

    def predict(self, x: Any) -> Any:
        """The responses, ``(C,)``, of C cases on the fitted grids, in any form that `fit` takes."""
        return as_result(self._increments(x).sum(0) + self._level, self._like)

    def staged_predict(self, x: Any) -> Iterator[Any]:
        """What `predict` would give with 1, 2, ..., ``n_components_`` components, from one fit."""
        return iter(as_result(self._increments(x).cumsum(0) + self._level, self._like))

    def score(self, x: Any, y: Any, sample_weight: Any = None) -> float:
        """R² over the cases whose ``y`` is not NaN."""
        predicted = as_array("x", self.predict(x))
        truth = as_responses(y, len(predicted))
        seen = ~np.isnan(truth)
        weights = None if sample_weight is None else as_array("sample_weight", sample_weight)[seen]
        return float(r2_score(truth[seen], predicted[seen], sample_weight=weights))

    def summary(self) -> pd.DataFrame:
        """A table of the intercept, each covariance's source, and R² on the training cases."""
        check_is_fitted(self)
        rows: dict[str, Any] = {"components": self.n_components_, "intercept": self.intercept_}
        for j, model in enumerate(self.covariance_models_):
            rows[f"covariance of x[{j}]"] = "empirical" if model is None else type(model).__name__
        rows |= {f"R² with {j}": share for j, share in enumerate(self._explained, 1)}
        return value_table(rows)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.covariance != "empirical"
        tags.input_tags.three_d_array = True
        return tags

    def _increments(self, x: Any) -> Tensor:
        """What each component adds to the predictions, (J, C)."""
        check_is_fitted(self)
        curves = self._source.complete(self._layout.values(x, type(self).__name__))
        return self._steps @ (curves - self._mean).mT

    @abstractmethod
    def _basis(self, parts: Decomposition, cross: Tensor, count: int) -> Tensor:
        """Orthonormal functions, (J, P). `cross`, (P,), is a multiple of Cov[y, x(t)]."""


class FPCR(_SlopeRegression):
    r"""Functional principal component regression on M covariates (Konzen 2.4):

    .. math::
        y = a + \sum_{l=1}^M \int b_l(t) \, x_l(t) \, dt + \varepsilon.

    The slopes are fitted by least squares within the first J eigenfunctions of the covariates'
    joint covariance. Integrals follow the trapezoid rule.

    Args:
        n_components: J.
        grid: The times of the columns, ``(T,)``, or a list with those of each covariate. They may
            be uneven. By default they run evenly from 0 to 1.
        covariance: ``"auto"`` is the sample covariance of complete covariates, and fills any gaps
            from a ``PACE``. ``"empirical"`` refuses gaps. ``"pace"``, ``"mgpr"``, or such an
            estimator, replaces whole curves by their conditional means, which removes noise.
        scale: Whether to weight each covariate by the inverse of its integrated variance, so that
            its units do not matter. Slopes are in the user's units either way.
        device: Where to compute, by default where ``y`` is. Computation is in float64.
        seed, progress: For a ``PACE`` or ``MGPR`` that ``covariance`` names.

    Attributes:
        slopes_: A list of the M functions :math:`b_l`, each ``(T_l,)``.
        grids_: A list of their times. Dates count as days since 1970.
        intercept_: a.
        n_components_: J.
        components_: A list of each covariate's part of the basis, ``(J, T_l)``. The basis is
            orthonormal in the sum of the covariates' integrals, weighted as ``scale`` says.
        scores_: The centred training curves' inner products with the basis, ``(N, J)``.
        covariance_models_: For each covariate, the fitted ``PACE`` or ``MGPR``, or None.
        n_features_in_: The number of points of all the covariates together.

    Example:
        >>> t = np.linspace(0, 1, 101)
        >>> amounts = np.random.default_rng(0).normal(size=(30, 2))
        >>> x = amounts @ [np.sin(np.pi * t), np.sin(2 * np.pi * t)]
        >>> model = FPCR(2, grid=t).fit(x, 5 + amounts[:, 0])
        >>> round(model.intercept_, 3), model.slopes_[0][[25, 50]].round(3)
        (5.0, array([1.414, 2.   ]))
    """

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True  # the first components may say nothing of y
        return tags

    def _basis(self, parts: Decomposition, cross: Tensor, count: int) -> Tensor:
        return parts.eigenfunctions[:count].clone()


class FPLS(_SlopeRegression):
    r"""Functional partial least squares (Konzen 6.1 and 6.2).

    The model and the arguments are those of :class:`FPCR`, but the basis looks at y too.
    With k the covariance of the curves, it is an orthonormal one for :math:`K_1, \dots, K_J`:

    .. math::
        K_1(t) = \operatorname{Cov}[y, x(t)], \qquad K_{j+1}(t) = \int K_j(s) \, k(s, t) \, ds.

    Attributes:
        n_components_: J, or less if further terms would add nothing to that span.
        slopes_, grids_, intercept_, components_, scores_: As for :class:`FPCR`.
        covariance_models_, n_features_in_: As for :class:`FPCR`.

    Example:
        >>> t = np.linspace(0, 1, 50)
        >>> amounts = np.random.default_rng(0).normal(size=(200, 2))
        >>> x = [np.outer(amounts[:, 0], t), np.outer(amounts[:, 1], np.cos(t[:20]))]
        >>> model = FPLS(1).fit(x, amounts[:, 1])
        >>> [slope.shape for slope in model.slopes_], model.score(x, amounts[:, 1]) > 0.99
        ([(50,), (20,)], True)
    """

    def _basis(self, parts: Decomposition, cross: Tensor, count: int) -> Tensor:
        # Among its eigenfunctions the covariance is diagonal, and rounding cannot lead the basis
        # into directions in which no curve varies.
        values, functions = parts.eigenvalues / parts.eigenvalues[0], parts.eigenfunctions
        return krylov_basis(values, functions @ (cross * parts.weights), count) @ functions


def _check_room(count: int, most: int, cause: str) -> None:
    if count > most:
        raise ValueError(f"n_components={count} is too many: {cause} allow at most {most}.")


def _centred(values: Tensor) -> tuple[Tensor, Tensor]:
    """The mean row and the departures from it, which are exactly zero where nothing varies."""
    shifted = values - values[0]
    return values[0] + shifted.mean(0), shifted - shifted.mean(0)
