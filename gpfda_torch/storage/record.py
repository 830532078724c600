"""Reading a plain record of fitted quantities, with every entry checked as it is taken."""

from typing import Any

import numpy as np
from numpy.typing import NDArray


class Record:
    """A mapping from a file. `where` names it in the `ValueError` for a bad or missing entry."""

    def __init__(self, entries: Any, where: str) -> None:
        if not isinstance(entries, dict):
            raise ValueError(f"{where} is not a mapping")
        self._entries, self._where = entries, where

    def value(self, key: str, *kinds: type | None) -> Any:
        """The entry `key`, which is of one of the `kinds`."""
        if key not in self._entries:
            raise ValueError(f"{self._where} lacks {key!r}")
        value = self._entries[key]
        if not any(value is None if kind is None else isinstance(value, kind) for kind in kinds):
            raise ValueError(f"{self._where}.{key} is a {type(value).__name__}")
        return value

    def array(self, key: str, *shape: int | None) -> NDArray:
        """A finite array of this `shape`, in which None stands for any size."""
        array = self.value(key, np.ndarray)
        pairs = zip(shape, array.shape, strict=False)
        if array.ndim != len(shape) or any(size not in (None, found) for size, found in pairs):
            raise ValueError(f"{self._where}.{key} has shape {array.shape}, not {shape}")
        if not np.isfinite(array).all():
            raise ValueError(f"{self._where}.{key} is not finite")
        return array

    def part(self, key: str) -> "Record":
        """The record within this one."""
        return Record(self.value(key, dict), f"{self._where}.{key}")

    def parts(self, key: str) -> list["Record"]:
        """A list of records within this one."""
        items = self.value(key, list)
        return [Record(item, f"{self._where}.{key}[{k}]") for k, item in enumerate(items)]
