"""Quadratic penalties as GPyTorch priors.

An added loss term would not do: the exact marginal likelihood adds it and divides by n, while the
ELBO subtracts it undivided. Both treat a prior alike.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from gpytorch import Module
from gpytorch.priors import Prior
from torch import Tensor


class PenaltyPrior(Prior):
    """The unnormalised log density ``-weight / 2 * s`` of a sum of squares s."""

    def __init__(self, weight: float) -> None:
        torch.nn.Module.__init__(self)
        Prior.__init__(self, validate_args=False)
        self.weight = weight

    def __repr__(self) -> str:
        return f"PenaltyPrior({self.weight})"

    def log_prob(self, x: Tensor) -> Tensor:
        return -0.5 * self.weight * x


def penalise(module: Module, weight: float, sum_of_squares: Callable[[Any], Tensor]) -> None:
    """Put ``weight / 2 * sum_of_squares(module)`` into the loss of any model that holds it."""
    if not 0 <= weight < math.inf:
        raise ValueError(f"penalty must be finite and not negative, not {weight}.")
    if weight > 0:
        module.register_prior("penalty_prior", PenaltyPrior(float(weight)), sum_of_squares)
