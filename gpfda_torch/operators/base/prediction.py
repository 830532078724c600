"""What the prediction strategies of the structured kernels share."""

from __future__ import annotations

from functools import cached_property
from typing import Any, ClassVar

import torch
from gpytorch import settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator.operators import DiagLinearOperator, LinearOperator, ZeroLinearOperator
from torch import Tensor

from gpfda_torch.operators.base.gaps import GapAwarePredictionStrategy


class StructuredPredictionStrategy(GapAwarePredictionStrategy):
    """Predictions from one factorisation of the training data, whatever ``fast_pred_var`` says.

    A subclass names its operators, with and without noise, and implements ``_condition`` and
    ``_predict``. If the model's covariances are of any other type, GPyTorch's default applies.
    """

    signal_type: ClassVar[type[LinearOperator]]
    noisy_type: ClassVar[type[LinearOperator]]

    def _condition(self, residual: Tensor, missing: Tensor | None) -> Any:
        """Return all that predictions need of ``y - mean``, ``(..., n, 1)``.

        ``missing`` marks the rows whose target is NaN, if there are any. Their residual is zero.
        """
        raise NotImplementedError

    def _predict(
        self, train: Any, prior: LinearOperator, cross: LinearOperator
    ) -> tuple[Tensor, LinearOperator]:
        """Return the change in the mean, ``(..., m, 1)``, and the posterior covariance."""
        raise NotImplementedError

    @property
    def is_applicable(self) -> bool:
        """Whether the training covariance has this strategy's structure."""
        return isinstance(self._train_covariance, self.noisy_type)

    def exact_prediction(
        self, test_mean: Tensor, test_test_covar: LinearOperator, test_train_covar: LinearOperator
    ) -> tuple[Tensor, LinearOperator]:
        # Whether GPyTorch hands these over evaluated or lazy depends on its version.
        test_test_covar, test_train_covar = (
            own.evaluate_kernel() if isinstance(own, LazyEvaluatedKernelTensor) else own
            for own in (test_test_covar, test_train_covar)
        )
        is_structured = (
            self.is_applicable
            and isinstance(test_test_covar, self.signal_type)
            and isinstance(test_train_covar, self.signal_type)
        )
        if not is_structured:
            return super().exact_prediction(test_mean, test_test_covar, test_train_covar)

        needs_graph = torch.is_grad_enabled() and settings.detach_test_caches.off()
        train = self._condition_on_targets() if needs_graph else self._detached
        change, covariance = self._predict(train, test_test_covar, test_train_covar)
        mean = test_mean + change.squeeze(-1)
        if settings.skip_posterior_variances.on():
            shape = test_test_covar.shape
            return mean, ZeroLinearOperator(*shape, dtype=mean.dtype, device=mean.device)
        return mean, covariance

    @cached_property
    def _train_covariance(self) -> LinearOperator:
        return self.lik_train_train_covar.evaluate_kernel()

    @cached_property
    def _detached(self) -> Any:
        with torch.no_grad():
            return self._condition_on_targets()

    def _without_rows(self, missing: Tensor | None, gap_noise: float = torch.inf) -> LinearOperator:
        """Return a new training covariance, with ``gap_noise`` where a target is ``missing``."""
        signal, noise = self._train_covariance.signal, self._train_covariance.noise.diagonal()
        if missing is not None:
            noise = noise.where(~missing.squeeze(-1), gap_noise)
        if not torch.is_grad_enabled():
            signal, noise = signal.detach(), noise.detach()
        return self.noisy_type(signal, DiagLinearOperator(noise))

    def _condition_on_targets(self) -> Any:
        missing = self.train_labels.isnan().unsqueeze(-1)
        residual = (self.train_labels - self.train_prior_dist.mean).unsqueeze(-1)
        # Without gaps, a batch of targets can share one factorisation.
        return self._condition(residual.masked_fill(missing, 0), missing if missing.any() else None)

    def get_fantasy_strategy(
        self,
        inputs: list[Tensor],
        targets: Tensor,
        full_inputs: list[Tensor],
        full_targets: Tensor,
        full_output: MultivariateNormal,
        **kwargs: Any,
    ) -> StructuredPredictionStrategy:
        # Starting afresh with the structure is cheaper than the default update of n x n roots.
        likelihood = self.likelihood.get_fantasy_likelihood(**kwargs)
        strategy = type(self)(full_inputs, full_output, full_targets, likelihood)
        # The prior belongs to the parent model, so evaluate it before that can be trained further.
        _ = strategy._train_covariance
        return strategy

    def __reduce__(self) -> tuple[type[None], tuple[()]]:
        # A pickled model leaves its caches behind, as a copied one does.
        return type(None), ()
