"""Keeping libraries' threads out of each other's way."""

import ctypes
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from typing import Any

import scipy.linalg  # noqa: F401  (loads the library that is looked for below)
import torch
from threadpoolctl import ThreadpoolController


def serial_scipy() -> AbstractContextManager[Any]:
    """A context in which the BLAS of NumPy and SciPy has one thread. Torch keeps its own.

    That BLAS's idle threads spin. When a SciPy solver calls back into torch at every step, they
    take the cores from torch's threads, and a small fit is three times as slow.
    """
    return _bundled_blas().limit(limits=1)


@contextmanager
def serial_torch() -> Iterator[None]:
    """A context in which torch uses only this thread, without affecting other threads.

    `torch.set_num_threads` would affect them all.
    """
    torch.get_num_threads()  # torch sets a new thread's count on first use
    limit_mkl = _mkl_limiter()
    with _openmp().limit(limits=1):
        before = limit_mkl(1)
        try:
            yield
        finally:
            limit_mkl(before)


@cache
def _mkl_limiter() -> Callable[[int], int]:
    """Once the user has set a count, MKL ignores OpenMP's. threadpoolctl cannot find torch's."""
    return getattr(ctypes.CDLL(torch._C.__file__), "MKL_Set_Num_Threads_Local", lambda count: 0)


@cache
def _openmp() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="openmp")


@cache
def _bundled_blas() -> ThreadpoolController:
    return ThreadpoolController().select(prefix="libscipy_openblas")
