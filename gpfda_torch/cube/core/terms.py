"""What the patch likelihood and the block predictor need of a covariance."""

from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor

InSpace = Callable[[Tensor, Tensor, torch.dtype], Tensor]
"""From (..., n, d) and (..., m, d) sites to the a_j, j > 0, in a dtype: (J - 1, ..., n, m)."""


class Terms(Protocol):
    """k((s, t), (s', t')) = Σ_j a_j(s, s') b_j(t, t'), j = 0, ..., J - 1.

    a_0 is one between a site and itself and else zero, so it is never evaluated.
    """

    @property
    def in_space(self) -> InSpace:
        """The other a_j. A caller may keep the function while the parameters do not change."""

    def in_time(self, times1: Tensor, times2: Tensor | None = None) -> Tensor:
        """The b_j between (n,) and (m,) times: (J, n, m)."""

    def site_variances(self, sites: Tensor) -> Tensor | None:
        """The a_j(s, s), j > 0, of (N, d) sites: (J - 1, N), or None if they are all one."""
