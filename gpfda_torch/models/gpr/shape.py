"""The shape that replicates share: a Gaussian process g in y_r = constant + g + f_r + noise.

g is expanded in features with independent standard normal weights, so that all curves inform it at
the cost of one solve for each group. Its posterior mean becomes part of the model's mean.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from gpytorch.means import ConstantMean
from torch import Tensor

from gpfda_torch.inference.likelihood import dense
from gpfda_torch.inference.likelihood.gaussian import whiten
from gpfda_torch.inference.likelihood.model import Replicates
from gpfda_torch.kernels.correlations import matern

_JITTER = 1e-9  # in the correlations of the knots

Function = Callable[[Tensor], Tensor]


def correlation(left: Tensor, right: Tensor, lengths: Tensor) -> Tensor:
    """The Matérn 5/2 between (..., n, d) and (..., m, d)."""
    columns = zip(left.unbind(-1), right.unbind(-1), lengths, strict=True)
    squares = [((a[..., :, None] - b[..., None, :]) / own).square() for a, b, own in columns]
    return matern(sum(squares[1:], squares[0]), 2.5)


def whitener(knots: Tensor, lengths: Tensor) -> Tensor:
    """The matrix that turns correlations with the `knots` into features, (K, K)."""
    identity = torch.eye(len(knots), dtype=knots.dtype, device=knots.device)
    return whiten(correlation(knots, knots, lengths) + _JITTER * identity)(identity).mT


class ShapedMean(ConstantMean):
    """A fixed `constant` plus the estimate of g, which fades to zero far from the K `knots`."""

    knots: Tensor  # (K, d)
    lengths: Tensor  # (d,)
    amplitude: Tensor  # the prior standard deviation of g
    whitener: Tensor  # (K, K)
    weights: Tensor  # (K,)
    errors: Tensor  # (K, E): a root of the weights' covariance. Outputs share its columns
    absorbed: Tensor  # the most that `unfixed` is among the data

    def __init__(self, level: Tensor, knots: Tensor, lengths: Tensor, amplitude: Tensor) -> None:
        with torch.device("cpu"):  # GPyTorch builds its modules on the default device
            super().__init__()
        self.to(knots).requires_grad_(False)
        self.constant = level
        self.register_buffer("knots", knots)
        self.register_buffer("lengths", lengths)
        self.register_buffer("amplitude", amplitude)
        self.register_buffer("whitener", whitener(knots, lengths))
        self.register_buffer("weights", knots.new_zeros(len(knots)))
        self.register_buffer("errors", knots.new_zeros(len(knots), 0))
        self.register_buffer("absorbed", knots.new_zeros(()))

    def forward(self, x: Tensor) -> Tensor:
        return self.constant + self.combined(x, self.weights[:, None])[..., 0]

    def features(self, x: Tensor) -> Tensor:
        """(..., n, K)."""
        return self.amplitude * correlation(x, self.knots, self.lengths) @ self.whitener

    def combined(self, x: Tensor, weights: Tensor) -> Tensor:
        """The features times `weights`, (K, k), a few points at a time: (..., n, k)."""
        coefficients = self.amplitude * self.whitener @ weights
        pieces = x.flatten(end_dim=-2).split(dense.BATCH_ENTRIES // len(self.knots))
        values = [correlation(own, self.knots, self.lengths) @ coefficients for own in pieces]
        return torch.cat(values).view(*x.shape[:-1], weights.size(-1))

    def unfixed(self, x: Tensor) -> Tensor:
        """The prior variance of the part of g that its values at the knots do not fix, (n,)."""
        pieces = x.split(dense.BATCH_ENTRIES // len(self.knots))
        fixed = torch.cat([self.features(own).square().sum(-1) for own in pieces])
        return (self.amplitude**2 - fixed).clamp_min(0)

    def unseen_variance(self, x: Tensor) -> Tensor:
        """`unfixed`, less what the curves' own covariance has taken up among the data."""
        return (self.unfixed(x) - self.absorbed).clamp_min(0)

    def unseen_covariance(self, x: Tensor) -> Tensor:
        """The covariance, (n, n), that goes with `unseen_variance`."""
        features, share = self.features(x), (1 - self.absorbed / self.unfixed(x)).nan_to_num(0)
        covariance = self.amplitude**2 * correlation(x, x, self.lengths) - features @ features.mT
        return covariance * (share.clamp_min(0)[:, None] * share.clamp_min(0)).sqrt()


class Whitened(NamedTuple):
    """A batch of curves and their features, with the curves' own covariance taken out."""

    members: list[int]
    values: Tensor  # (..., n, R)
    features: Tensor  # (..., n, K)


def whitened(
    batches: Sequence[dense.Batch], features: Function, covariance: Callable[[Replicates], Tensor]
) -> Iterator[Whitened]:
    """Whiten batches whose `y` is centred on the constant."""
    for members, data, present in batches:
        solve = whiten(covariance(data), present)
        yield Whitened(members, solve(data.y.mT), solve(features(data.x)))


def posterior(parts: Iterator[Whitened]) -> tuple[Tensor, Tensor]:
    """The weights' mean, (K,), and a triangular root of their covariance, (K, K)."""
    precision: Tensor | int = 0
    score: Tensor | int = 0
    for _, values, features in parts:
        flat = features.flatten(end_dim=-2)
        precision = precision + values.size(-1) * flat.mT @ flat
        score = score + flat.mT @ values.sum(-1).flatten()
    assert isinstance(precision, Tensor)
    # The relative part covers the rounding of a precision that is all but infinite.
    root = whiten(precision + (1 + 1e-12 * precision.diagonal()).diag())
    factor = root(torch.ones_like(precision[0]).diag()).mT
    return factor @ (factor.mT @ score), factor
