"""Curves at any site, from a mean, eigenfunctions and score kernels, however these were found."""

from typing import Any, cast

import numpy as np
import pandas as pd
import torch
from scipy.linalg import qr
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from ...inference import structured
from ...inference.exact import Exact
from ...inference.memory import require_room
from ...inference.method import GPModel, Method, Replicates, check_count
from ...inference.site_vecchia import SiteVecchia, are_white, readings_near
from ...inference.vecchia import Vecchia
from ...kernels import CPACEKernel
from ..components.attributes import ComponentAttributes
from ..components.functions import SplineEigenfunctions
from ..curves import Curves, as_inputs, column_names
from ..estimator import GPEstimator
from ..long_form import LongForm
from ..prediction import Prediction
from .residual import WithResidual
from .sites import canonical

_MOST_EXACT_SCORES = 6500  # a factor of this size takes a few seconds, and 1 GB on the way


def readings(points: Tensor, rows: LongForm) -> Replicates:
    """The rows as a `CPACEKernel` takes them: their site among `points`, (N, d), then time."""
    return Replicates(torch.column_stack([points[rows.index], rows.t]), rows.y[None])


def affordable_method(kernel: CPACEKernel, data: Replicates) -> tuple[Method, str]:
    """Exact inference in score space unless that is too large, and a note that says which."""
    if are_white(kernel.score_kernels):
        return SiteVecchia(1), "exact: the sites are independent"
    size = structured.largest_matrix(kernel, data.x)
    if size <= _MOST_EXACT_SCORES:
        return Exact(), "exact"
    return SiteVecchia(), f"{SiteVecchia().describe()} (chosen because there are {size:,} scores)"


def score_part(model: GPModel) -> CPACEKernel:
    """The model's covariance without any residual term."""
    kernel = model.covar_module
    return kernel.scores if isinstance(kernel, WithResidual) else kernel


class SitedEstimator(ComponentAttributes, GPEstimator):
    """A subclass builds a `GPModel` of a `SplineMean` and a `CPACEKernel`, and calls `_adopt`."""

    _lonlat = False

    def predict(self, sites: Any, t: Any, noisy: bool = False) -> Prediction:
        """Predict the curves at seen or new ``sites``, ``(S, d)``, and times ``t``: ``(S, T)``.

        Memory is linear in S and T. The ``std`` is that of the latent curve, or with ``noisy`` that
        of a new reading. It treats the fitted mean, eigenfunctions and kernels as known.
        """
        points, times = self._points(sites), self._times(t)
        flat = self._predict(self._curves, _crossed(points, times), noisy)
        shape = len(points), len(times)
        return Prediction(flat.mean.reshape(shape), flat.std.reshape(shape))

    @torch.no_grad()
    def sample(
        self, sites: Any, t: Any, n_samples: int = 1, noisy: bool = False, seed: int = 0
    ) -> Any:
        """Draw curves from their joint posterior over all the sites: ``(n_samples, S, T)``."""
        points, times = self._points(sites), self._times(t)
        check_count("n_samples", n_samples)
        if not len(points) * len(times):
            return self._result(points.new_zeros(n_samples, len(points), len(times)))
        random = np.random.default_rng(seed)
        if score_part(self.model_) is self.model_.covar_module:
            pivots, to_scores = _pivots(self._eigenfunctions)
            scores = self._draw(points, pivots, n_samples, random) @ to_scores
            values = scores @ self._eigenfunctions(times).mT
        else:
            values = self._draw(points, times, n_samples, random)
        values += self._mean(times[:, None])
        if noisy:
            values += self.noise_variance_**0.5 * values.new_tensor(
                random.normal(size=values.shape)
            )
        return self._result(values)

    def predict_scores(self, sites: Any) -> Any:
        """The posterior means of the scores at seen or new ``sites``, ``(S, d)``: ``(S, K)``."""
        points = self._points(sites)
        return self._result(self._scores(points))

    def summary(self) -> pd.DataFrame:
        """A table of the fitted values in the user's units, and of how they were found."""
        table = super().summary()["value"]
        splines = table.index.str.contains(r"(?:mean|eigenfunctions)\.coefficients")
        rows = {"sites": len(self.sites_), **self._component_rows(), **table[~splines]}
        return pd.DataFrame({"value": pd.Series(rows, dtype=object)})

    @torch.no_grad()
    def _adopt(
        self,
        model: GPModel,
        points: Tensor,
        data: Replicates,
        method: Method,
        note: str,
        given: tuple[Any, Any],
    ) -> None:
        """Set the fitted attributes but `converged_`. `given` is the user's `sites` and `y`."""
        kernel, (sites, y) = score_part(model), given
        model.set_train_data(data.x, data.y[0], strict=False)
        self.model_, self.inference_, self.inference_note_ = model.eval(), method, note
        self.score_kernels_ = list(kernel.score_kernels)
        self._curves, self._fitted_seed = Curves([data], [[0]], ()), int(getattr(self, "seed", 0))
        self._site_names = column_names(sites)
        objective = method.objective(model, [data], self._fitted_seed)
        self.log_likelihood_ = objective.log_likelihood().item()
        self._set_components(
            model.mean_module,
            cast(SplineEigenfunctions, kernel.eigenfunctions),
            eigenvalues(kernel, points),
            self._scores(points),
            model.likelihood.noise.item(),
            y,
        )
        self.sites_ = self._result(points.clone())

    def _points(self, sites: Any) -> Tensor:
        check_is_fitted(self)
        x = self._curves.groups[0].x
        points = as_inputs("sites", sites, x.size(-1) - 1, x.device, self._site_names)
        return canonical(points) if self._lonlat else points

    @torch.no_grad()
    def _scores(self, points: Tensor) -> Tensor:
        model, method, (data,) = self.model_, self.inference_, self._curves.groups
        kernel = score_part(model)
        if not len(points):
            return points.new_zeros(0, len(kernel.score_kernels))
        if kernel is not model.covar_module:
            # Only by counting the residual as noise do the data reduce to score space.
            residual = model.covar_module.residual(data.x, data.x, diag=True)
            model = GPModel(model.mean_module, kernel, model.likelihood)
            data = Replicates(data.x, data.y, residual)
            method = affordable_method(kernel, data)[0]
        pivots, to_scores = _pivots(cast(SplineEigenfunctions, kernel.eigenfunctions))
        x = _crossed(points, pivots)
        if isinstance(method, Exact):  # which would work out the variances as well
            mean = structured.posterior(model, data, x)[0]
        else:
            mean = method.latent(model, data, x, self._fitted_seed).mean
        return mean.view(len(points), -1) @ to_scores

    def _draw(self, points: Tensor, t: Tensor, draws: int, random: np.random.Generator) -> Tensor:
        """Latent curves less the mean, (draws, S, T)."""
        x, (data,), method = _crossed(points, t), self._curves.groups, self.inference_
        require_room("A joint draw", len(x), 5, x.device, "Ask for fewer sites.")
        if isinstance(method, Vecchia):  # which has no joint law, but the nearby sites do
            data, method = readings_near(score_part(self.model_), data, points, method.m), Exact()
        mean, covariance = method.joint(self.model_, data, x, self._fitted_seed)
        # A posterior covariance is often singular, so Cholesky would need jitter.
        variances, vectors = torch.linalg.eigh(covariance)
        white = x.new_tensor(random.standard_normal((draws, len(x))))
        values = mean + (white * variances.clamp_min(0).sqrt()) @ vectors.mT
        return values.view(draws, len(points), len(t))


def eigenvalues(kernel: CPACEKernel, points: Tensor) -> Tensor:
    """The variance of each score, averaged over the sites: (K,)."""
    return torch.stack([part(points, diag=True).mean() for part in kernel.score_kernels])


def _crossed(points: Tensor, times: Tensor) -> Tensor:
    """Every site at every time, times fastest: (S T, d + 1)."""
    return torch.column_stack([points.repeat_interleave(len(times), 0), times.repeat(len(points))])


def _pivots(eigenfunctions: SplineEigenfunctions) -> tuple[Tensor, Tensor]:
    """K times at which a curve's values fix its scores, and the map to the scores, (K, K)."""
    (lower, upper), size = eigenfunctions.basis.domain, eigenfunctions.basis.size
    grid = eigenfunctions.coefficients.new_tensor(np.linspace(lower, upper, 4 * size))
    values = eigenfunctions(grid)
    best = qr(values.mT.cpu().numpy(), mode="r", pivoting=True)[1][: values.size(1)].tolist()
    return grid[best], torch.linalg.inv(values[best].mT)
