"""Checks on devices and tensors."""

import torch
from torch import Tensor


def checked_device(device: str | torch.device) -> torch.device:
    """The `device` in full, such as cuda:0 for "cuda", if it can hold float64 here."""
    try:
        return torch.zeros(1, dtype=torch.float64, device=device).device
    except (AssertionError, ImportError, RuntimeError, TypeError) as error:  # it differs by backend
        raise ValueError(f"device={device!r} cannot be used: {error}") from None


def check_floating(x: Tensor) -> None:
    if not isinstance(x, Tensor):
        raise TypeError(f"The inputs must be a floating point tensor, not {type(x).__name__}.")
    if not x.is_floating_point():
        raise TypeError(f"The inputs must be floating point, not {x.dtype}.")
