"""Principal analysis by conditional expectation."""

from functools import cached_property
from typing import Any, Self

import pandas as pd
import torch
from gpytorch.kernels import ScaleKernel
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from gpfda_torch.basis.curve_sums import CurveSums
from gpfda_torch.inference.likelihood.model import GPModel
from gpfda_torch.kernels.white import WhiteKernel
from gpfda_torch.models.common.arrays import as_result
from gpfda_torch.models.common.prediction import Prediction
from gpfda_torch.models.common.settings import device_for
from gpfda_torch.models.common.summary import value_table
from gpfda_torch.models.pace.attributes import ComponentAttributes
from gpfda_torch.models.pace.fitting import fit_components
from gpfda_torch.models.pace.long_form import as_labels, labelled_curves
from gpfda_torch.storage import Saveable


class PACE(ComponentAttributes, Saveable, BaseEstimator):
    r"""Functional principal components of sparse, irregular, independent curves:

    .. math::
        y_i(t) = \mu(t) + \sum_{k=1}^K \xi_{ik} \phi_k(t) + \varepsilon, \qquad
        \xi_{ik} \sim N(0, \lambda_k), \quad \varepsilon \sim N(0, \sigma^2).

    Penalised splines smooth the pooled values and then the products of residuals within curves,
    with penalties chosen by GCV. The eigenfunctions of that covariance start a fit by penalised
    likelihood. A curve's scores are their conditional expectation given its observations.

    Args:
        n_components: K. ``None`` chooses it by BIC, and ``"cv"`` by the likelihood of curves held
            out in five folds. A number between 0 and 1 is the share of the variance to explain.
        n_basis: How many cubic B-splines, on even knots, make up each function. By default 40 at
            most: the number grows with the data, and with the detail of the mean.
        refine: Whether to fit by likelihood. If not, the mean and the covariance stay as smoothed,
            and bands take them as known.
        device: Where to compute, by default where ``y`` is. Computation is in float64.
        seed: For the folds of ``"cv"``. Nothing else is random.
        progress: Whether to show a bar. By default, on a terminal or in a notebook.

    Attributes:
        curves_: The N distinct labels, sorted, as a ``pandas.Index``.
        n_components_: K.
        eigenvalues_: :math:`\lambda`, ``(K,)``, in falling order.
        scores_: :math:`E[\xi_i \mid y_i]`, ``(N, K)``, in the order of ``curves_``.
        score_covariances_: Their conditional covariances, ``(N, K, K)``.
        noise_variance_: :math:`\sigma^2`.
        domain_: The first and last observed times. Dates count as days since 1970.
        log_likelihood_: The log marginal likelihood of all observations, without penalties.
        converged_: Whether the fit converged. If not, ``fit`` has warned.
        model_: The fit as an ``ExactGP`` with a ``CPACEKernel``, in the units of the data. Its
            inputs are rows of a curve's position in ``curves_`` and a time.

    Example:
        >>> from gpfda_torch.simulate import sparse_curves
        >>> data = sparse_curves(200)
        >>> model = PACE().fit(data.curve, data.t, data.y)
        >>> model.n_components_, model.scores_.shape
        (2, (200, 2))
        >>> model.predict([0, 1, 7], [2.5, 5.0]).std.shape
        (3, 2)
    """

    def __init__(
        self,
        n_components: int | float | str | None = None,
        *,
        n_basis: int | None = None,
        refine: bool = True,
        device: str | torch.device | None = None,
        seed: int = 0,
        progress: bool | None = None,
    ) -> None:
        self.n_components = n_components
        self.n_basis = n_basis
        self.refine = refine
        self.device = device
        self.seed = seed
        self.progress = progress

    def fit(self, curve: Any, t: Any, y: Any) -> Self:
        """Fit the model to rows in long form, in any order.

        Args:
            curve: The label of each row's curve, ``(n,)``: numbers, strings, dates or tuples.
            t: Its time, ``(n,)``. Dates count as days.
            y: Its value, ``(n,)``. NaN means not observed.
        """
        labels, data = labelled_curves(curve, t, y, device_for(self.device, y))
        fit, sums = fit_components(
            data, self.n_components, self.n_basis, self.refine, self.seed, self.progress
        )
        scores, covariances = fit.scores(sums)
        self._set_components(
            fit.mean(), fit.eigenfunctions(), fit.eigenvalues, scores, fit.noise_variance, y
        )
        self.curves_ = labels
        self.score_covariances_ = as_result(covariances, self._like)
        self.log_likelihood_, self.converged_ = fit.log_likelihood(sums), fit.model.converged
        self._components, self._sums, self._data = fit, sums, data
        self.__dict__.pop("model_", None)
        return self

    @cached_property
    def model_(self) -> GPModel:
        # Built on demand: a process's first GPyTorch kernel takes as long to make as a whole fit.
        check_is_fitted(self)
        with torch.device("cpu"):  # GPyTorch builds its modules on the default device
            kernels = [ScaleKernel(WhiteKernel()) for _ in range(self.n_components_)]
        index, t, y, _ = self._data
        return self._components.as_gp(kernels, torch.stack([index.to(t), t], dim=1), y)

    def predict(
        self, curves: Any, t: Any, noisy: bool = False, *, given: tuple[Any, Any, Any] | None = None
    ) -> Prediction:
        """Predict the labelled ``curves`` at the times ``t``: ``(len(curves), len(t))``.

        The ``std`` is that of the latent curve, or with ``noisy`` that of a new measurement. It
        includes the error of the fitted mean and eigenfunctions. With ``given=(curve, t, y)``, in
        long form, the labels are those of these new curves, which need not have been fitted.
        """
        times = self._times(t)
        known, sums = (self.curves_, self._sums) if given is None else self._new_curves(given)
        wanted = as_labels("curves", curves)
        rows = known.get_indexer(wanted)
        if (rows < 0).any():
            raise ValueError(
                f"curves holds {wanted[rows < 0].tolist()[0]!r}, which is not a label in "
                f"{'the fit' if given is None else 'given'}. For a new curve, pass its "
                "observations as given=(curve, t, y)."
            )
        chosen = sums[torch.as_tensor(rows, device=times.device)]
        mean, variance = self._components.predict(chosen, times)
        variance += self.noise_variance_ if noisy else 0.0
        return Prediction(as_result(mean, self._like), as_result(variance.sqrt(), self._like))

    def conditional_scores(self, curve: Any, t: Any, y: Any) -> tuple[Any, Any]:
        """The scores of new curves in long form, ``(C, K)``, and their covariances, ``(C, K, K)``.

        The curves come in the order of their sorted labels.
        """
        check_is_fitted(self)
        scores, covariances = self._components.scores(self._new_curves((curve, t, y))[1])
        return as_result(scores, self._like), as_result(covariances, self._like)

    def summary(self) -> pd.DataFrame:
        """A table of the fitted values in the user's units, and of how they were found."""
        rows = self._component_rows() | {
            "splines": self._components.basis.size,
            "log likelihood": self.log_likelihood_,
            "converged": self.converged_,
        }
        return value_table(rows)

    def _new_curves(self, given: Any) -> tuple[pd.Index, CurveSums]:
        if not isinstance(given, tuple | list) or len(given) != 3:
            raise ValueError(f"given must be (curve, t, y) in long form, not {given!r:.80}.")
        curve, t, y = given
        labels, data = labelled_curves(curve, t, y, self._sums.counts.device)
        self._times(data.t)
        return labels, self._components.sums(data)
