"""Calling the functions of the inputs that users give to a kernel, and checking the results."""

from collections.abc import Callable

import torch
from gpytorch import settings
from torch import Tensor

from gpfda_torch.support.tensors import check_floating

InputFunction = Callable[[Tensor], Tensor]


def checked_function(name: str, function: InputFunction) -> InputFunction:
    """Return ``function``, the argument called ``name``, if it can be called."""
    if not callable(function):
        raise TypeError(f"{name} must be a function of the inputs, not {function!r}.")
    return function


def coordinates(x: Tensor, num_dims: int | None) -> Tensor:
    """Return the columns that count towards distance: the first ``num_dims``, or all."""
    if num_dims is not None and num_dims > x.size(-1):
        raise ValueError(f"num_dims is {num_dims}, but the inputs have {x.size(-1)} columns.")
    return x[..., :num_dims]


def evaluate(
    name: str, function: InputFunction, x: Tensor, batch_shape: torch.Size, *shapes: tuple[int, ...]
) -> Tensor:
    """Return ``function(x)``, which must hold a finite value of one of ``shapes`` for each row.

    It may add batch dimensions only where the kernel has them, in ``batch_shape``.
    """
    check_floating(x)
    require(x.isfinite(), x, "The inputs must be finite")
    values = function(x)
    if not isinstance(values, Tensor):
        raise TypeError(f"{name} must return a tensor, not {type(values).__name__}.")

    batch_shape = torch.broadcast_shapes(batch_shape, x.shape[:-2])
    tails = [(x.size(-2), *shape) for shape in dict.fromkeys(shapes)]
    if not any(_fits(values.shape, batch_shape, tail) for tail in tails):
        expected = " or ".join(str((*batch_shape, *tail)) for tail in tails)
        raise ValueError(
            f"{name} returned shape {tuple(values.shape)} instead of {expected}, for inputs of "
            f"shape {tuple(x.shape)}. Further batch dimensions need the kernel's batch_shape."
        )
    values = values.to(x.dtype)
    require(values.isfinite(), values, f"{name} must return finite values")
    return values


def require(valid: Tensor, values: Tensor, rule: str) -> None:
    """Raise an error that states the ``rule`` and the first of the ``values`` to break it.

    Reading a value makes the host wait for a GPU, so ``gpytorch.settings.debug(False)`` turns this
    off, as it does GPyTorch's own checks.
    """
    if settings.debug.on() and not valid.all():
        raise ValueError(f"{rule}, but got {values[~valid][0].tolist()}.")


def _fits(shape: torch.Size, batch_shape: torch.Size, tail: tuple[int, ...]) -> bool:
    batch = shape[: -len(tail)]
    return (
        shape[-len(tail) :] == tail
        and len(batch) <= len(batch_shape)
        and all(n in (1, size) for n, size in zip(batch[::-1], batch_shape[::-1], strict=False))
    )
