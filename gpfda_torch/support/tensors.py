"""Checks on devices and tensors."""

import torch
from torch import Tensor


def checked_device(device: str | torch.device) -> torch.device:
    """The `device` in full, such as cuda:0 for "cuda", if it can hold float64 here."""
    try:
        found = torch.zeros(1, dtype=torch.float32, device=device).device
    except (AssertionError, ImportError, RuntimeError, TypeError) as error:  # it differs by backend
        raise ValueError(f"device={device!r} cannot be used: {error}") from None
    require_float64("This model", found)
    return found


def require_float64(user: str, device: torch.device) -> None:
    """Refuse a device without float64, such as Apple's MPS, in the name of its `user`."""
    if device.type in ("cpu", "cuda"):
        return
    try:
        torch.empty(0, dtype=torch.float64, device=device)
    except (RuntimeError, TypeError):
        raise ValueError(
            f"{user} computes in float64, whatever the dtype of its inputs, and the device "
            f"{device} has no float64. Use the CPU or CUDA."
        ) from None


def is_time_to_check(step: int, device: torch.device) -> bool:
    """Whether a loop should test for convergence after this step, counted from one.

    The test makes the host wait for an accelerator. There it comes four times for each doubling of
    the steps, so a loop runs at most a quarter longer than it had to.
    """
    return device.type == "cpu" or step % 2 ** max(step.bit_length() - 3, 0) == 0


def check_floating(x: Tensor) -> None:
    if not isinstance(x, Tensor):
        raise TypeError(f"The inputs must be a floating point tensor, not {type(x).__name__}.")
    if not x.is_floating_point():
        raise TypeError(f"The inputs must be floating point, not {x.dtype}.")
