"""How an ``ExactGP`` with a CPACE kernel predicts."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import torch
from gpytorch import settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.models.exact_prediction_strategies import DefaultPredictionStrategy
from linear_operator.operators import LinearOperator, ZeroLinearOperator
from torch import Tensor

from . import score_space
from .blocks import map_rows
from .cpace import CPACELinearOperator, NoisyCPACELinearOperator
from .cpace_posterior import CPACEPosteriorLinearOperator


@dataclass(frozen=True)
class _Conditioned:
    """All that predictions need of the training data."""

    index: Tensor  # The site of each training row, (n,).
    factor: score_space.ScoreSpaceFactor
    weights: list[Tensor]  # Z_k' (K + noise)^-1 (y - mean), each (..., N, 1).


class CPACEPredictionStrategy(DefaultPredictionStrategy):
    """Exact predictions from one factorisation in score space, whatever ``fast_pred_var`` says.

    Training rows whose target is NaN are left out, from the variance as well as the mean.
    """

    def exact_prediction(
        self, test_mean: Tensor, test_test_covar: LinearOperator, test_train_covar: LinearOperator
    ) -> tuple[Tensor, LinearOperator]:
        is_structured = (
            isinstance(self._train_covariance, NoisyCPACELinearOperator)
            and isinstance(test_test_covar, CPACELinearOperator)
            and isinstance(test_train_covar, CPACELinearOperator)
        )
        if not is_structured:
            return super().exact_prediction(test_mean, test_test_covar, test_train_covar)

        needs_graph = torch.is_grad_enabled() and settings.detach_test_caches.off()
        train = self._condition() if needs_graph else self._detached
        cross = _to_pseudo_observations(test_train_covar, train)

        scores = [
            map_rows(partial(torch.matmul, other=weights), covariance)
            for covariance, weights in zip(cross.covariances, train.weights, strict=True)
        ]
        mean = test_mean + (cross.scale * cross.left.spread(scores)).squeeze(-1)
        if settings.skip_posterior_variances.on():
            shape = test_test_covar.shape
            return mean, ZeroLinearOperator(*shape, dtype=mean.dtype, device=mean.device)
        return mean, CPACEPosteriorLinearOperator(test_test_covar, cross, train.factor.cholesky)

    @cached_property
    def _train_covariance(self) -> LinearOperator:
        return self.lik_train_train_covar.evaluate_kernel()

    @cached_property
    def _detached(self) -> _Conditioned:
        with torch.no_grad():
            return self._condition()

    def _condition(self) -> _Conditioned:
        missing = self.train_labels.isnan().unsqueeze(-1)
        # Without gaps, a batch of targets can share one factorisation.
        design, whitening = self._train_covariance.whiten(missing if missing.any() else None)
        covariances = self._train_covariance.signal.dense_covariances()
        residual = (self.train_labels - self.train_prior_dist.mean).unsqueeze(-1)
        residual = whitening * residual.masked_fill(missing, 0)

        factor = score_space.ScoreSpaceFactor(design, covariances)
        with torch.no_grad():
            _, weights, _ = factor.solve(residual)
        if torch.is_grad_enabled():
            # The factor gives the more accurate values, but only `solve` has their derivatives.
            solution = score_space.solve(design, covariances, residual)
            graphs = [design.collect(k, solution) for k in range(design.num_components)]
            weights = [w + (g - g.detach()) for w, g in zip(weights, graphs, strict=True)]
        return _Conditioned(design.index, factor, weights)

    def get_fantasy_strategy(
        self,
        inputs: list[Tensor],
        targets: Tensor,
        full_inputs: list[Tensor],
        full_targets: Tensor,
        full_output: MultivariateNormal,
        **kwargs: Any,
    ) -> CPACEPredictionStrategy:
        # Starting afresh in score space is cheaper than the default update of n x n roots.
        likelihood = self.likelihood.get_fantasy_likelihood(**kwargs)
        strategy = CPACEPredictionStrategy(full_inputs, full_output, full_targets, likelihood)
        # The prior belongs to the parent model, so evaluate it before that can be trained further.
        _ = strategy._train_covariance
        return strategy

    def __reduce__(self) -> tuple[type[None], tuple[()]]:
        # A pickled model leaves its caches behind, as a copied one does.
        return type(None), ()


def _to_pseudo_observations(cross: CPACELinearOperator, train: _Conditioned) -> CPACELinearOperator:
    """Turn a covariance with the training rows into one with their pseudo-observations."""
    reduced = train.factor.reduced
    # The two may number the training sites differently, for instance under a gradient in x.
    sites = train.index.new_zeros(reduced.num_sites).scatter_(0, train.index, cross.right.index)
    return cross.between(cross.left, reduced, [part[..., :, sites] for part in cross.covariances])
