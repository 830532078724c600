"""The covariance of independent values."""

from typing import Any

from torch import Tensor

from .base import BaseKernel
from .input_functions import require


class WhiteKernel(BaseKernel):
    r"""One between equal inputs and zero otherwise: :math:`k(x, x') = [x = x']`.

    Unlike a likelihood's noise, it is shared by repeated inputs and is part of the prediction. As
    the score kernel of a ``CPACEKernel`` it makes the curves independent, which is PACE.

    Example:
        >>> import torch
        >>> WhiteKernel()(torch.tensor([0.0, 1.0, 0.0])).to_dense()
        tensor([[1., 0., 1.],
                [0., 1., 0.],
                [1., 0., 1.]])
    """

    is_stationary = True

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        for x in (x1, x2):  # NaN is unequal to itself, which would pass for a variance of zero.
            require(x.isfinite(), x, "The inputs must be finite")
        if not diag:
            x1, x2 = x1[..., :, None, :], x2[..., None, :, :]
        equal = x1[..., 0] == x2[..., 0]
        for column in range(1, x1.size(-1)):
            equal &= x1[..., column] == x2[..., column]
        dtype = x1.dtype if x1.is_floating_point() else self.dtype  # Labels may be integers.
        ones = x1.new_ones(*self.batch_shape, *[1] * (1 if diag else 2), dtype=dtype)
        return ones * equal
