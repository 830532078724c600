"""Whether the compiled kernels are used, and how they are compiled and kept."""

import os
import sys
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
import numpy as np
import torch
from numba.core import event
from numba.extending import register_jitable
from numpy.typing import NDArray
from torch import Tensor

# Numba notices changes to a kernel's own file, but not to those of the functions that it calls.
_SOURCES = zlib.crc32(b"".join(map(Path.read_bytes, sorted(Path(__file__).parent.glob("*.py")))))
_MANY_CELLS = 10_000  # fewer would not repay the loading of the kernels, nor float32's rounding
_COMPILED = "compiled CPU kernels"
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}


def runs_compiled(curves: Tensor) -> bool:
    """Whether they serve these curves, (N, T, ...)."""
    return engine(curves.size(0) * curves.size(1), curves.device) == _COMPILED


def engine(n_cells: int, device: torch.device) -> str:
    """In words, what computes a cube or a tile of this size."""
    if device.type != "cpu":
        return f"torch on {device}"
    if os.environ.get("GPFDA_COMPILED") == "0" or numba.config.DISABLE_JIT:
        return "torch, as the compiled kernels are switched off"
    return _COMPILED if n_cells >= _MANY_CELLS else f"torch, for fewer than {_MANY_CELLS:,} cells"


def as_array(tensor: Tensor | None) -> NDArray:
    """A C-contiguous view or copy, since each layout would be compiled apart. None is (0, 0)."""
    return np.zeros((0, 0)) if tensor is None else tensor.detach().contiguous().numpy()


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls, on its first use, and keep the code on disk."""
    function.__qualname__ += f"_{_SOURCES:08x}"  # which names the files of the cache
    compiled = numba.njit(function, nogil=True, **_OPTIONS)
    with suppress(RuntimeError):  # no folder can be written, so each process compiles anew
        compiled.enable_caching()
    return compiled


def inner(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call. It allocates nothing, so counts no references."""
    return register_jitable(_nrt=False, **_OPTIONS)(function)


class _Notice(event.Listener):
    """Tells the user, once, why the first fill pauses."""

    given = False

    def on_start(self, started: event.Event) -> None:
        dispatcher = started.data["dispatcher"]
        if self.given or not str(dispatcher.py_func.__module__).startswith(__package__):
            return
        self.given, after = True, "They are kept for later runs."
        if not dispatcher.stats.cache_path:
            after = "To keep them, set NUMBA_CACHE_DIR to a folder that can be written."
        if sys.stderr is not None:
            print(f"gpfda_torch is compiling kernels for this CPU. {after}", file=sys.stderr)

    def on_end(self, ended: event.Event) -> None:
        pass


event.register("numba:compile", _Notice())
