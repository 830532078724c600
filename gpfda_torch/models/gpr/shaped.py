"""What `GPR` and `MGPR` share: a mean with an estimated shape, and that estimate's error."""

import copy
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from gpfda_torch.inference.likelihood import dense
from gpfda_torch.inference.likelihood.gaussian import colour
from gpfda_torch.inference.likelihood.model import Replicates
from gpfda_torch.models.common.bare_kernel import bare_kernel
from gpfda_torch.models.common.curves import Curves
from gpfda_torch.models.common.estimator import GPEstimator
from gpfda_torch.models.common.prediction import Prediction
from gpfda_torch.models.common.summary import value_table
from gpfda_torch.models.gpr.shape import ShapedMean, posterior, whitened
from gpfda_torch.models.gpr.shape_search import thinned
from gpfda_torch.support.defaults import Default

CONSTANT = Default("constant")  # the mean that may gain a shape

_LEAST_NOISE = 1e-10  # times the kernel's variance, for any method's fit to have a dense factor


class ShapedEstimator(GPEstimator):
    """An estimator whose mean may hold a `ShapedMean`, or one for each output.

    Given the shape, curves are independent. A prediction is linear in the residuals, so an error
    in the shape passes through it like one more curve, and what it leaves adds to the variance.
    """

    def summary(self) -> pd.DataFrame:
        """A table of the fitted values in the user's units, and of how they were found."""
        table, rows = super().summary(), {}
        for name, shape in self.model_.mean_module.named_modules():
            if isinstance(shape, ShapedMean):
                low, high = shape(shape.knots).aminmax()
                output = f"[{name.rpartition('.')[2]}]" if name else ""
                rows[f"shared shape{output}"] = f"from {low:.4g} to {high:.4g}"
        return pd.concat([table, value_table(rows)]) if rows else table

    def _shapes(self) -> list[ShapedMean]:
        return [own for own in self.model_.mean_module.modules() if isinstance(own, ShapedMean)]

    def _factors(self, x: Tensor) -> Tensor:
        """How much of each of the S shapes the model's mean has at `x`: (S, ..., n)."""
        return torch.ones_like(x[..., 0])[None]

    @torch.no_grad()
    def _settle_shapes(self, curves: Curves) -> None:
        """Estimate the shapes under the fitted covariance, and make `curves` the training data."""
        model, shapes, seed = self.model_, self._shapes(), self._fitted_seed

        def features(x: Tensor) -> Tensor:
            pairs = zip(shapes, self._factors(x), strict=True)
            parts = [own.features(model.position(x)) * factor[..., None] for own, factor in pairs]
            return torch.cat(parts, dim=-1)

        def covariance(data: Replicates) -> Tensor:
            own = dense.matrix(bare_kernel(model, self.inference_), data.x)
            least = _LEAST_NOISE * own.diagonal(dim1=-2, dim2=-1)
            return own + model.noise(data).maximum(least).diag_embed()

        first = torch.cat([own.weights for own in shapes])
        sample = [
            replace(data, y=model.residuals(data) + features(data.x) @ first)
            for data in thinned(curves.groups, seed)
        ]
        weights, root = posterior(whitened(list(dense.batches(sample)), features, covariance))
        sizes = [len(own.knots) for own in shapes]
        for own, *found in zip(shapes, weights.split(sizes), root.split(sizes), strict=True):
            own.weights, own.errors = (part.clone() for part in found)
        self._curves = curves
        if model.train_targets is not None:
            model.set_train_data(targets=curves.groups[0].y.squeeze(0), strict=False)
        self._update_log_likelihood()

    @torch.no_grad()
    def _update_log_likelihood(self) -> None:
        objective = self.inference_._objective(self.model_, self._curves.groups, self._fitted_seed)
        self.log_likelihood_ = objective.log_likelihood().item()

    @torch.no_grad()
    def _predict(self, curves: Curves, x: Tensor, noisy: bool) -> Prediction:
        if not (shapes := self._shapes()) or not len(x):
            return super()._predict(curves, x, noisy)
        found = super(ShapedEstimator, self._in_float64(x))._predict(curves, x, noisy)
        variance, count = found.std.square().view(-1, len(x)), shapes[0].errors.size(-1)
        for rows, errors in self._errors_left(curves, x, x.new_ones(count).diag()):
            variance[rows] += errors.square().sum(0)
        for own, factor in zip(shapes, self._factors(x), strict=True):
            variance += factor.square() * own.unseen_variance(self.model_.position(x))
        return Prediction(*map(self._result, (found.mean, variance.sqrt().view_as(found.mean))))

    @torch.no_grad()
    def _sample(self, curves: Curves, x: Tensor, draws: int, noisy: bool, seed: int) -> Any:
        if not (shapes := self._shapes()) or not len(x):
            return super()._sample(curves, x, draws, noisy, seed)
        found = super(ShapedEstimator, self._in_float64(x))._sample(curves, x, draws, noisy, seed)
        values, random = found.view(draws, -1, len(x)), np.random.default_rng([seed, 1])
        white = x.new_tensor(random.standard_normal((shapes[0].errors.size(-1), draws)))
        for rows, errors in self._errors_left(curves, x, white):
            values[:, rows] += errors[:, None]
        for own, factor in zip(shapes, self._factors(x), strict=True):
            white = x.new_tensor(random.standard_normal((draws, 1, len(x))))
            values += factor * colour(own.unseen_covariance(self.model_.position(x)), white)
        return self._result(found)

    def _errors_left(
        self, curves: Curves, x: Tensor, white: Tensor
    ) -> Iterator[tuple[list[int], Tensor]]:
        """For each group of curves, what their data leave of k errors in the shapes, (k, m).

        `white`, (E, k), holds those errors in coordinates in which they are standard normal.
        """
        model, shapes = self.model_, self._shapes()
        weights = [own.errors @ white for own in shapes]

        def errors(x: Tensor) -> Tensor:
            parts = zip(shapes, weights, self._factors(x), strict=True)
            terms = [factor * own.combined(model.position(x), w).mT for own, w, factor in parts]
            return torch.stack(terms).sum(0)

        wanted = errors(x)
        yield sorted(set(range(int(np.prod(curves.shape)))).difference(*curves.rows)), wanted
        longest = max([len(x), *(data.size for data in curves.groups)])
        step = max(1, dense.BATCH_ENTRIES // (white.size(-1) * longest))
        for first in range(0, len(curves.groups), step):
            groups = curves.groups[first : first + step]
            seen = torch.cat([data.x for data in groups])
            parts = (errors(seen) + model.mean_module(seen)).split([d.size for d in groups], dim=-1)
            groups = [replace(data, y=y) for data, y in zip(groups, parts, strict=True)]
            latents = self.inference_._predict(model, groups, x, self._fitted_seed)
            for rows, latent in zip(curves.rows[first:], latents, strict=False):
                yield rows, wanted - latent.mean

    def _in_float64(self, x: Tensor) -> Self:
        """A copy whose results are tensors like `x`."""
        other = copy.copy(self)
        other._like = x.new_empty(0)
        return other
