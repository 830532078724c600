"""Refusing dense matrices that cannot fit, before they are allocated."""

import os
from contextlib import suppress
from pathlib import Path

import torch

# The factor, the inverse, the gradient, and what autograd keeps of a typical kernel.
MATRICES_TO_FIT = 8
MATRICES_TO_PREDICT = 3

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def capacity(device: torch.device) -> float:
    """The bytes of memory that `device` has, or infinity if the system does not say."""
    if device.type == "cuda":
        return torch.cuda.mem_get_info(device)[1]
    limits = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CONTAINER_LIMITS:
        with suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def require_room(task: str, size: int, matrices: int, device: torch.device, remedy: str) -> None:
    """Raise `MemoryError` unless this many float64 matrices of `size` x `size` fit."""
    needed = 8 * matrices * size**2
    if needed > 2**26 and needed > (available := capacity(device)):
        raise MemoryError(
            f"{task} needs matrices of {size:,} x {size:,}, about {needed / 1e9:,.1f} GB in all, "
            f"but {device} has {available / 1e9:,.1f} GB. {remedy}"
        )
