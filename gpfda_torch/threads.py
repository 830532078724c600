"""Keeping SciPy's threads out of torch's way."""

from contextlib import AbstractContextManager
from functools import cache
from typing import Any

import scipy.linalg  # noqa: F401  (loads the library that is looked for below)
from threadpoolctl import ThreadpoolController


def serial_scipy() -> AbstractContextManager[Any]:
    """A block in which the BLAS that NumPy and SciPy bundle has one thread. Torch keeps its own.

    That BLAS's idle threads spin. When a SciPy solver calls back into torch at every step, they
    take the cores from torch's threads, and a small fit is three times as slow.
    """
    return _bundled_blas().limit(limits=1)


@cache
def _bundled_blas() -> ThreadpoolController:
    return ThreadpoolController().select(prefix="libscipy_openblas")
