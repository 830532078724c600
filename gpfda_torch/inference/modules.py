"""Checks shared by the modules that are trained on batches of blocks: `VecchiaGP` and `CubeGP`."""

import torch
from gpytorch.kernels import InducingPointKernel, Kernel
from gpytorch.likelihoods import Likelihood, _GaussianLikelihoodBase
from gpytorch.likelihoods.noise_models import HomoskedasticNoise
from gpytorch.means import Mean
from torch import Tensor


def as_inputs(name: str, x: Tensor) -> Tensor:
    """Finite inputs as (n, d)."""
    if not isinstance(x, Tensor) or not x.is_floating_point():
        kind = x.dtype if isinstance(x, Tensor) else type(x).__name__
        raise TypeError(f"{name} must be a floating-point tensor, not {kind}.")
    if x.dim() not in (1, 2):
        raise ValueError(f"{name} must have shape (n,) or (n, d), not {tuple(x.shape)}.")
    if not x.isfinite().all():
        raise ValueError(f"{name} must be finite, but holds {x[~x.isfinite()][0].item()}.")
    return x[:, None] if x.dim() == 1 else x


def check_parts(mean: Mean, kernel: Kernel, likelihood: Likelihood) -> None:
    """Refuse parts whose likelihood is no sum over blocks."""
    for name, part, kind, wanted in (
        ("mean", mean, torch.nn.Module, "a GPyTorch mean"),
        ("kernel", kernel, Kernel, "a GPyTorch kernel"),
        ("likelihood", likelihood, _GaussianLikelihoodBase, "a Gaussian likelihood"),
    ):
        if not isinstance(part, kind):
            raise TypeError(f"{name} must be {wanted}, not {type(part).__name__}.")
        # A batch of models would be confused with the batch of blocks.
        if shape := _batch_shape(part):
            raise ValueError(f"{name} must have no batch shape, but has {shape}.")
    if any(isinstance(module, InducingPointKernel) for module in kernel.modules()):
        raise ValueError(
            "InducingPointKernel adds a loss on whatever inputs it last saw, which would count "
            "neighbours many times. Pass its base_kernel."
        )


def _batch_shape(part: torch.nn.Module) -> tuple[int, ...]:
    # GPyTorch's noise models do not keep their batch shape.
    noises = (own for own in part.modules() if isinstance(own, HomoskedasticNoise))
    shapes = (noise.raw_noise.shape[:-1] for noise in noises)
    return tuple(torch.broadcast_shapes(getattr(part, "batch_shape", ()), *shapes))


def checked_batch(batch: Tensor, device: torch.device) -> Tensor:
    """Block numbers, as a vector on `device`."""
    batch = torch.as_tensor(batch, device=device)
    if batch.dim() != 1 or not len(batch) or batch.dtype not in (torch.int32, torch.int64):
        raise ValueError(
            "batch must be a vector of one or more block numbers, but it has shape "
            f"{tuple(batch.shape)} and dtype {batch.dtype}."
        )
    return batch
