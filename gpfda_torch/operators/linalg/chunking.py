"""Working through large matrices in chunks of bounded size."""

import ctypes
import sys
from collections.abc import Callable

import torch
from linear_operator.operators import LinearOperator
from torch import Tensor

from gpfda_torch.support.memory import batch_size

# Temporaries this small are recycled by the allocator. Larger ones come fresh from the operating
# system each time, which costs more than the arithmetic on them.
_CHUNK_ENTRIES = 2**20


def row_slices(
    shape: torch.Size,
    multiple_of: int = 1,
    in_cache: bool = False,
    device: torch.device | None = None,
) -> list[slice]:
    """Split the rows of a matrix ``(..., n, m)`` into slices: at least one, even with no rows.

    Elementwise work on a CPU is fastest on the smaller chunks that stay ``in_cache``. Chunks are
    larger if ``device`` is an accelerator.
    """
    entries = shape[:-2].numel() * shape[-1] * multiple_of * (8 if in_cache else 1)
    budget = _CHUNK_ENTRIES
    if device is not None and entries * shape[-2] > budget:
        budget = batch_size(budget, device)
    step = multiple_of * max(budget // max(entries, 1), 1)
    return [slice(start, start + step) for start in range(0, max(shape[-2], 1), step)]


def release_freed_memory() -> None:
    """Hand the heap's free pages back to the system, where the C library is glibc.

    Each chunk of a computation with a gradient leaves small graph nodes between its large freed
    temporaries. The holes are then too small to reuse, and the process would grow with every chunk.
    """
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def map_rows(
    function: Callable[[Tensor], Tensor], operator: LinearOperator, multiple_of: int = 1
) -> Tensor:
    """Apply ``function``, from ``(..., b, m)`` to ``(..., b, p)``, to a chunk of rows at a time."""
    first, *others = row_slices(operator.shape, multiple_of, device=operator.device)
    if not others:
        return function(operator.to_dense())
    chunk = function(operator[..., first, :].to_dense())
    # Keeping a list of small results between the large temporaries would fragment the heap.
    result = chunk.new_empty(*chunk.shape[:-2], operator.size(-2), chunk.size(-1))
    result[..., first, :] = chunk
    for rows in others:
        result[..., rows, :] = function(operator[..., rows, :].to_dense())
    return result
