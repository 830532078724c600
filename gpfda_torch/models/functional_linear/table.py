"""The exact likelihood and posterior of the integral model, for responses without gaps.

Once the covariates are centred, the mean of the responses speaks only of the mean curve, and their
deviations only of β. Whitened by Σ, the deviations are a table with a Kronecker covariance.
"""

import math
from typing import NamedTuple

import torch
from linear_operator import to_linear_operator
from torch import Tensor

from gpfda_torch.models.function_on_function.pairs import Pairs
from gpfda_torch.models.functional_linear.model import IntegralModel, between
from gpfda_torch.operators.separable.table import TableSystem

_ROUNDING = 1e-12  # of the largest singular value


class TableSums(NamedTuple):
    """All that a likelihood needs of n pairs, whose centred covariates have the rank r."""

    n_curves: int
    t: Tensor  # (T,)
    mean: Tensor  # (T,): of the responses, less the model's constant
    covariates: Tensor  # (r, S): r orthonormal contrasts of the weighted covariates
    responses: Tensor  # (r, T): the same contrasts of the responses
    rest: Tensor  # (at most T, T): a root of the other contrasts' sums of products

    @classmethod
    def of(cls, model: IntegralModel, pairs: Pairs) -> "TableSums":
        """From all the curves on which `model` was centred, at any of their times."""
        contrasts, covariates = principal_contrasts(model.integral.weighted(pairs.x))
        mean = pairs.y.mean(0)
        responses = contrasts.mT @ (pairs.y - mean)
        rest = torch.linalg.qr(pairs.y - mean - contrasts @ responses, mode="r").R
        mean = mean - model.mean_module.constant
        return cls(len(pairs.x), pairs.t, mean, covariates, responses, rest)


def principal_contrasts(x: Tensor) -> tuple[Tensor, Tensor]:
    """U, (n, r), with orthonormal columns, and U'x, (r, S), whose product is `x`."""
    left, values, _ = torch.linalg.svd(x, full_matrices=False)
    left = left[:, values > _ROUNDING * values[0]]
    return left, left.mT @ x


class TablePosterior:
    """At the present values of `model`. It costs r³ + T³, whatever the number of curves."""

    accuracy = "exact"

    def __init__(self, model: IntegralModel, sums: TableSums) -> None:
        self.model, self.sums = model, sums
        errors, integral = model.error_covariance(sums.t), model.integral
        self.root = torch.linalg.cholesky(errors)
        self.mean_root = torch.linalg.cholesky(
            between(model.level, sums.t) + errors / sums.n_curves
        )
        self.white_mean = _whitened(sums.mean[None], self.mean_root)[0]
        rows = sums.covariates @ between(integral.base_kernel, integral.grid) @ sums.covariates.mT
        columns = _whitened(_whitened(between(model.slope, sums.t), self.root).mT, self.root)
        values = _whitened(sums.responses, self.root)
        self.system = TableSystem(
            rows.new_ones(()), to_linear_operator(rows), to_linear_operator(columns), values
        )

    def log_likelihood(self) -> Tensor:
        """The log density of the responses, with α and β integrated out."""
        n, size = self.sums.n_curves, len(self.sums.t)
        squares = _whitened(self.sums.rest, self.root).square().sum()
        squares = squares + self.white_mean.square().sum()
        roots = (n - 1) * self.root.diagonal().log().sum() + self.mean_root.diagonal().log().sum()
        constant = size * ((n - len(self.sums.responses)) * math.log(2 * math.pi) + math.log(n))
        return self.system.log_density() - roots - (squares + constant) / 2

    def condition(self, cross: Tensor, t: Tensor, with_level: bool) -> tuple[Tensor, Tensor]:
        """The mean and the fall in variance, each (m, len(t)), of m linear functions of β(·, t).

        `cross`, (m, S), holds their prior correlations with β on the grid. `with_level` adds the
        mean curve, less the model's constant, to each.
        """
        rows = cross @ self.sums.covariates.mT
        columns = _whitened(between(self.model.slope, t, self.sums.t), self.root)
        mean, explained = self.system.condition(*map(to_linear_operator, (rows, columns)))
        if not with_level:
            return mean, explained
        gain = _whitened(between(self.model.level, t, self.sums.t), self.mean_root)
        return mean + gain @ self.white_mean, explained + gain.square().sum(1)


def _whitened(rows: Tensor, root: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(root.mT, rows, upper=True, left=False)
