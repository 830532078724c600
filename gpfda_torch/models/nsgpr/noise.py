"""Noise whose level changes over the inputs."""

from collections.abc import Sequence
from typing import Any

import torch
from gpytorch.constraints import Positive
from gpytorch.likelihoods.noise_models import HomoskedasticNoise
from linear_operator.operators import DiagLinearOperator, LinearOperator
from torch import Tensor

from gpfda_torch.basis import BSplineBasis
from gpfda_torch.fields.shrunken import ShrunkenField

_LEAST_SHARE = 1e-6  # of the mean variance, where readings that repeat exactly would drive it to 0
_MOST_SPREAD = 1.0  # a variance of the field. Beyond it the posterior is wide only downwards


def noise_field(bases: Sequence[BSplineBasis], dims: Sequence[int]) -> ShrunkenField:
    """A spline for the logarithm of the noise's standard deviation. No `dims`: a constant.

    Its curvature is measured over a knot interval and not over the whole range, so the slope's
    penalty dominates. It can then follow a step, and levels off at the edges instead of plunging.
    """
    with torch.device("cpu"):  # GPyTorch builds its modules on the default device
        if not dims:
            return ShrunkenField([BSplineBasis((0, 1), 1, order=1)], None, False, [0])
        field, order = ShrunkenField(bases, None, False, dims), bases[0].order
        root, intervals = field.expansion.basis.unit_penalty_root, bases[0].size - order + 1
        field.root = torch.cat([root(k) / intervals ** (k - 1) for k in range(1, min(3, order))])
    return field


class VaryingNoise(HomoskedasticNoise):
    """A variance proportional to exp(2 `field`), whose mean over a `sample` of inputs is `noise`.

    ``likelihood(f, x)`` adds the variance at x, and ``likelihood(f)`` adds that mean.
    """

    sample: Tensor

    def __init__(self, field: ShrunkenField, sample: Tensor) -> None:
        super().__init__(noise_constraint=Positive())
        self.field = field
        self.register_buffer("sample", sample)

    def at(self, x: Tensor) -> Tensor:
        """The variance at `x`, (..., n, d): (..., n)."""
        seen = 2 * self.field(self.sample)
        shares = len(seen) * (2 * self.field(x) - seen.logsumexp(0)).exp()
        return self.noise * (_LEAST_SHARE + (1 - _LEAST_SHARE) * shares)

    @torch.no_grad()
    def average(self, covariance: Tensor) -> None:
        """Move from the mode to the mean variance, given the `covariance` of the coefficients.

        Where few readings happen to agree, the mode is far too low.
        """
        design = self.field.expansion.basis(self.field._inputs(self.sample))
        spread = ((design @ covariance) * design).sum(-1).clamp(max=_MOST_SPREAD)
        rise = ((design.mT @ spread) / design.sum(0)).nan_to_num(_MOST_SPREAD)
        self.noise = (self.at(self.sample) * (2 * design @ rise).exp()).mean()
        self.field.expansion.coefficients.add_(rise[:, None])

    def forward(self, *params: Any, shape: Any = None, **kwargs: Any) -> LinearOperator:
        if not params or "noise" in kwargs:
            return super().forward(*params, shape=shape, **kwargs)
        x = params[0] if isinstance(params[0], Tensor) else params[0][0]
        return DiagLinearOperator(self.at(x[:, None] if x.dim() == 1 else x))
