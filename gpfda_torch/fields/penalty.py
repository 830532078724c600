"""Quadratic penalties as GPyTorch priors.

An added loss term would not do: the exact marginal likelihood adds it and divides by n, while the
ELBO subtracts it undivided. Both treat a prior alike.
"""

import math
import sys
from collections.abc import Callable
from types import FrameType
from typing import Any

import torch
from gpytorch import Module
from gpytorch.priors import Prior
from torch import Tensor

_NAME = "penalty_prior"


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


class Penalised(Module):
    """A module whose penalty counts once in a model, however many of the model's parts hold it.

    GPyTorch's ``named_priors`` reads ``_priors`` once for each path to a module. On all paths but
    the first, the penalty is left out.
    """

    @property
    def _priors(self) -> dict[str, Any]:
        priors = vars(self)["_priors"]
        if _NAME in priors and _is_revisited(self, sys._getframe(1)):
            return {name: entry for name, entry in priors.items() if name != _NAME}
        return priors

    @_priors.setter
    def _priors(self, priors: dict[str, Any]) -> None:
        self.__dict__["_priors"] = priors


def _is_revisited(module: Module, reader: FrameType) -> bool:
    """Whether `reader` is a step of ``named_priors`` that has met `module` on an earlier path.

    GPyTorch tells a module neither the root nor the path, so they are read from the call stack.
    Counting a module's holders instead would include those in other models.
    """
    if reader.f_code.co_name != "_extract_named_priors":
        return False
    outermost = reader
    while outermost.f_back is not None and outermost.f_back.f_code is reader.f_code:
        outermost = outermost.f_back
    start = outermost.f_locals
    paths = start["module"].named_modules(prefix=start["prefix"])
    return reader.f_locals["prefix"] != next(path for path, part in paths if part is module)


def penalise(module: Module, weight: float, sum_of_squares: Callable[[Any], Tensor]) -> None:
    """Put ``weight / 2 * sum_of_squares(module)`` into the loss of any model that holds it."""
    if not 0 <= weight < math.inf:
        raise ValueError(f"penalty must be finite and not negative, not {weight}.")
    if weight > 0:
        module.register_prior(_NAME, PenaltyPrior(float(weight)), sum_of_squares)
