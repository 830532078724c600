"""GPyTorch's default predictions, with NaN targets left out of the variance too."""

from __future__ import annotations

import torch
from gpytorch import settings
from gpytorch.models.exact_prediction_strategies import DefaultPredictionStrategy
from linear_operator import to_dense, to_linear_operator
from linear_operator.operators import LinearOperator, MatmulLinearOperator
from torch import Tensor

from gpfda_torch.operators.linalg.cholesky import finite_cholesky
from gpfda_torch.support.memory import MATRICES_TO_PREDICT, require_room


class GapAwarePredictionStrategy(DefaultPredictionStrategy):
    """Under ``observation_nan_policy``, the default counts a NaN target as observed."""

    def exact_predictive_covar(
        self, test_test_covar: Tensor | LinearOperator, test_train_covar: Tensor | LinearOperator
    ) -> LinearOperator:
        policy, missing = settings.observation_nan_policy.value(), self.train_labels.isnan()
        if policy == "ignore" or settings.skip_posterior_variances.on() or not missing.any():
            return super().exact_predictive_covar(test_test_covar, test_train_covar)
        if policy == "mask":  # As for the mean, a gap in one member of a batch is one in all.
            missing = missing.reshape(-1, missing.size(-1)).any(0)

        task, remedy = "A variance with NaN targets", "Drop those rows."
        require_room(task, missing.size(-1), MATRICES_TO_PREDICT, missing.device, remedy)
        train = self.lik_train_train_covar.to_dense()
        train = train.detach() if settings.detach_test_caches.on() else train
        # A gap becomes a row of the same variance that is independent of everything.
        seen = ~missing.unsqueeze(-1)
        diagonal = torch.eye(seen.size(-2), dtype=torch.bool, device=seen.device)
        cholesky = finite_cholesky(train * ((seen & seen.mT) | diagonal))
        cross = to_dense(test_train_covar).mT * seen
        half = torch.linalg.solve_triangular(cholesky, cross, upper=False)
        return to_linear_operator(test_test_covar) + MatmulLinearOperator(half.mT, -half)
