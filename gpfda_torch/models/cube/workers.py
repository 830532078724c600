"""Sharing batches of small systems among the cores.

Torch would split each operation over its threads, which gains nothing on matrices this small. So
each thread takes whole batches instead. The results do not depend on how many threads there are.
"""

import ctypes
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache, partial
from typing import Any

import torch
from threadpoolctl import ThreadpoolController

Map = Callable[..., Iterator[Any]]  # as the built-in one

_MOST_THREADS = 8  # more would mostly wait for the interpreter


@contextmanager
def workers(device: torch.device, large: bool) -> Iterator[Map]:
    """A `map` on as many threads as torch may use, if the job is `large` and on the CPU.

    Its functions must need no gradients.
    """
    count = min(torch.get_num_threads(), _MOST_THREADS)
    if count == 1 or device.type != "cpu" or not large:
        yield map
        return
    # Torch's modes belong to a thread.
    mode = torch.inference_mode if torch.is_inference_mode_enabled() else torch.no_grad

    def run(function: Callable[..., Any], *arguments: Any) -> Any:
        with mode():
            return function(*arguments)

    pool = ThreadPoolExecutor(count, initializer=_work_alone, initargs=(_openmp(),))
    try:
        yield lambda function, *columns: pool.map(partial(run, function), *columns)
    finally:
        pool.shutdown(cancel_futures=True)


def _work_alone(openmp: ThreadpoolController) -> None:
    """Keep this thread from starting a team. `torch.set_num_threads` would affect others too."""
    torch.get_num_threads()  # torch sets a new thread's count on first use
    openmp.limit(limits=1)
    # Once the user has set a count, MKL keeps its own and ignores OpenMP's. Torch links it
    # statically, where threadpoolctl does not find it.
    limit_mkl = getattr(ctypes.CDLL(torch._C.__file__), "MKL_Set_Num_Threads_Local", None)
    if limit_mkl is not None:
        limit_mkl(1)


@cache
def _openmp() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="openmp")
