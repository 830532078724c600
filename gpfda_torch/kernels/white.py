"""The covariance of independent values."""

from typing import Any

import torch
from torch import Tensor

from gpfda_torch.kernels.base import BaseKernel
from gpfda_torch.kernels.input_functions import require


class WhiteKernel(BaseKernel):
    r"""One between equal inputs and zero otherwise: :math:`k(x, x') = [x = x']`.

    Unlike a likelihood's noise, it is shared by repeated inputs and is part of the prediction. As
    the score kernel of a ``CPACEKernel`` it makes the curves independent, which is PACE.

    Inputs are ``(..., n, d)``, and may be integer labels. Two rows are equal if all d columns are.

    Args:
        **kwargs: GPyTorch's usual keywords.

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
        dtype = x1.dtype if x1.is_floating_point() else self.dtype  # Labels may be integers.
        # Contiguous columns, compared straight into floats, take torch's vectorised loops.
        left, right = (x.detach().mT.contiguous() for x in (x1, x2))
        if not diag:
            left, right = left[..., :, None], right[..., None, :]
        axis = -2 if diag else -3
        (a, b), *others = zip(left.unbind(axis), right.unbind(axis), strict=True)
        equal = torch.eq(a, b, out=x1.new_empty(0, dtype=dtype))
        scratch = torch.empty_like(equal)
        for a, b in others:
            equal *= torch.eq(a, b, out=scratch)
        if not self.batch_shape:
            return equal
        return equal * equal.new_ones(*self.batch_shape, *[1] * (1 if diag else 2))
