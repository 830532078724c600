"""The stationary and the global-plus-local covariances of several outputs."""

from gpytorch.constraints import Positive
from gpytorch.kernels import Kernel
from torch import Tensor

from gpfda_torch.basis import BSplineBasis
from gpfda_torch.fields import SplineField
from gpfda_torch.kernels import ConvolutionKernel, VaryingScaleKernel
from gpfda_torch.support.checks import checked_count

_MOST_COEFFICIENTS = 1000


def kernel_for(
    count: int, x: Tensor, lags: bool, nonstationary: bool, n_basis: int, penalty: float
) -> Kernel:
    """The kernel that `MGPR`'s settings describe, for `count` outputs with inputs `x`, (n, d)."""
    kernel = _stationary(count, x.size(-1), lags)
    return kernel + _local(count, x, lags, n_basis, penalty) if nonstationary else kernel


def _stationary(count: int, columns: int, lags: bool) -> Kernel:
    """The kernel of `count` outputs. Its scales are positive, as its correlations carry signs."""
    return ConvolutionKernel(
        count, columns, lags=lags, correlated=True, shared_scale_constraint=Positive()
    )


def _local(count: int, x: Tensor, lags: bool, n_basis: int, penalty: float) -> Kernel:
    """Another such kernel, with a scale that is a spline over the range of `x`, (n, d)."""
    size = checked_count("n_basis", n_basis, least=4)
    ranges = zip(x.amin(0).tolist(), x.amax(0).tolist(), strict=True)
    bases = {q: BSplineBasis(ends, size) for q, ends in enumerate(ranges) if ends[0] < ends[1]}
    if not bases or size ** len(bases) > _MOST_COEFFICIENTS:
        raise ValueError(
            f"nonstationary=True needs a column of xs that varies, and at most "
            f"{_MOST_COEFFICIENTS} coefficients, but n_basis={size} and {len(bases)} vary."
        )
    scale = SplineField(list(bases.values()), active_dims=list(bases), penalty=penalty)
    return VaryingScaleKernel(_stationary(count, x.size(-1), lags), scale)
