"""The covariance of a score that has a trend."""

from typing import Any

import torch
from gpytorch.constraints import Positive
from gpytorch.kernels import Kernel, ScaleKernel
from gpytorch.utils.transforms import inv_softplus
from torch import Tensor

from gpfda_torch.inference.likelihood.log_normal import log_normal_prior
from gpfda_torch.kernels.base import BaseKernel

# The modes of the priors, and the standard deviations of their logarithms.
_RATIOS = {"drift": (10.0, 1.5), "bend": (1.0, 1.5)}
_WALK = (30.0, 1.0)  # in variances of the score's noise
_LEVEL = 100.0  # a variance that leaves the level of the walk to the data


def trend_for(times: Tensor, score: Tensor, errors: Tensor) -> Kernel:
    """A scaled `TrendKernel` for a `score` at increasing `times`, with known error variances.

    Priors keep its variances off zero, where the likelihood of a short series often puts them: a
    walk that is too faint to show from one time to the next still adds up in a long forecast.
    """
    noise = (score.diff().var() / 2).maximum(errors.mean()).cpu()
    with torch.device("cpu"):  # GPyTorch builds its modules on the default device
        prior = log_normal_prior(_WALK[0] * noise, _WALK[1])
        return ScaleKernel(TrendKernel(times.cpu()), outputscale_prior=prior).double()


class TrendKernel(BaseKernel):
    """A local linear trend: a random walk with a drift, which itself walks.

    Time u is counted from the middle of `times`, over whose span the walk gains a variance of one.
    The drift starts with the variance `drift`, and gains `bend` over that span.
    """

    origin: Tensor
    span: Tensor

    def __init__(self, times: Tensor, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        first, last = times.aminmax()
        self.register_buffer("origin", (first + last) / 2)
        self.register_buffer("span", last - first)
        for name, (mode, spread) in _RATIOS.items():
            start = times.new_tensor(mode)
            self.register_parameter(f"raw_{name}", torch.nn.Parameter(inv_softplus(start)))
            self.register_constraint(f"raw_{name}", Positive())
            self._register_prior_on(name, log_normal_prior(start, spread), f"{name}_prior")

    @property
    def drift(self) -> Tensor:
        """The variance of the slope in u, at the middle."""
        return self.raw_drift_constraint.transform(self.raw_drift)

    @drift.setter
    def drift(self, value: Tensor) -> None:
        self.initialize(raw_drift=self.raw_drift_constraint.inverse_transform(value))

    @property
    def bend(self) -> Tensor:
        """The variance of the change in that slope over the span."""
        return self.raw_bend_constraint.transform(self.raw_bend)

    @bend.setter
    def bend(self, value: Tensor) -> None:
        self.initialize(raw_bend=self.raw_bend_constraint.inverse_transform(value))

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        u, v = ((x[..., 0] - self.origin) / self.span for x in (x1, x2))
        if not diag:
            u, v = u[..., :, None], v[..., None, :]
        # The walks go both ways from the middle, so times on opposite sides share nothing.
        shared, longer = u.abs().minimum(v.abs()) * (u * v > 0), u.abs().maximum(v.abs())
        integrated = shared.square() * (3 * longer - shared) / 6
        return _LEVEL + shared + self.drift * u * v + self.bend * integrated
