"""How much memory a device has, the batches that suit it, and the matrices that cannot fit."""

import os
from contextlib import suppress
from pathlib import Path

import torch

# The factor, the inverse, the gradient, and what autograd keeps of a typical kernel.
MATRICES_TO_FIT = 8
MATRICES_TO_PREDICT = 3

# An accelerator pays for each launch, not for leaving a cache, so its batches are larger.
_GROWTH = 64
# A batch may hold 16 float64 temporaries at once, and should leave half of the free memory.
_BYTES_PER_ENTRY = 2 * 16 * 8

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def capacity(device: torch.device) -> float:
    """The bytes that new tensors on `device` can take, or infinity if the system does not say.

    That is the free memory of an accelerator, and all the memory of the host, which can swap.
    """
    if device.type == "cpu":
        return _host_memory()
    backend = getattr(torch, device.type, None)
    if device.type == "mps":
        return torch.mps.recommended_max_memory() - torch.mps.current_allocated_memory()
    if backend is None or not hasattr(backend, "mem_get_info"):
        return float("inf")
    # The driver counts torch's cache of freed blocks as taken.
    cached = backend.memory_reserved(device) - backend.memory_allocated(device)
    return backend.mem_get_info(device)[0] + cached


def batch_size(on_cpu: int, device: torch.device) -> int:
    """The tensor entries to work on at once on `device`, given the number that suits a CPU.

    On an accelerator it is `on_cpu` doubled as often as free memory allows, up to 64 times as many.
    It can differ between calls, so keep the answer wherever two passes must split alike.
    """
    if device.type == "cpu":
        return on_cpu
    room, growth = capacity(device) / _BYTES_PER_ENTRY, _GROWTH
    while growth > 1 and growth * on_cpu > room:
        growth //= 2
    return growth * on_cpu


def _host_memory() -> float:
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
