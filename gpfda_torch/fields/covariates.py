"""Input columns that steer a kernel's length scales without counting towards distance."""

from collections.abc import Callable

import torch
from gpytorch import Module
from torch import Tensor
from torch.nn.functional import pad

from ..basis.interval import checked_count


class WithCovariates(Module):
    """Length scales or Σ for inputs that hold `num_dims` coordinates and then covariates.

    ``GibbsKernel`` and ``NonstationaryKernel`` measure distance along every column. This gives the
    covariates a length scale so long (over 1e15 in float32, 1e120 in float64) that their share of
    the distance rounds to zero, which leaves the kernel on the coordinates alone.

    Args:
        field: Sees all the columns, and returns length scales ``(..., n, num_dims)`` or
            ``(..., n, 1)``, or matrices ``(..., n, num_dims, num_dims)``, for the coordinates.
        num_dims: The number of coordinates.

    Example:
        >>> import torch
        >>> from gpfda_torch.fields import MLPField
        >>> from gpfda_torch.kernels import GibbsKernel
        >>> by_depth = MLPField((0, 500), num_outputs=1, active_dims=[1])
        >>> kernel = GibbsKernel(WithCovariates(by_depth, num_dims=1))
        >>> kernel(torch.tensor([[3.0, 10.0], [3.0, 400.0]])).to_dense().detach()  # time, depth
        tensor([[1., 1.],
                [1., 1.]])
    """

    def __init__(self, field: Callable[[Tensor], Tensor], num_dims: int) -> None:
        super().__init__()
        if not callable(field):
            raise TypeError(f"field must be callable, not {field!r}.")
        self.field = field
        self.num_dims = checked_count("num_dims", num_dims)

    def forward(self, x: Tensor) -> Tensor:
        d, extra = self.num_dims, x.size(-1) - self.num_dims
        if x.dim() < 2 or extra < 1:
            raise ValueError(
                f"With num_dims={d}, inputs of shape {tuple(x.shape)} have no covariate column."
            )
        values = self.field(x).to(x.dtype)
        endless = torch.finfo(x.dtype).max ** 0.4  # Sums of its square do not overflow.
        rows = x.shape[:-1]
        if values.shape in [(*rows, d), (*rows, 1)]:
            return pad(values.expand(*rows, d), (0, extra), value=endless)
        if values.shape == (*rows, d, d):
            diagonal = pad(x.new_zeros(d), (0, extra), value=endless**2)
            return pad(values, (0, extra, 0, extra)) + diagonal.diag()
        raise ValueError(
            f"field must return shape {(*rows, 1)}, {(*rows, d)} or {(*rows, d, d)}, "
            f"not {tuple(values.shape)}."
        )
