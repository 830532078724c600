"""Take an estimator apart into the contents of a file."""

import hashlib
import math
from collections.abc import Iterator
from contextlib import contextmanager
from inspect import isbuiltin, isfunction
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from gpfda_torch.storage.attributes import own_attributes
from gpfda_torch.storage.contents import Contents
from gpfda_torch.storage.modules import describe_module
from gpfda_torch.storage.names import CUSTOM, known_base, name_of
from gpfda_torch.storage.priors import arguments, is_constructed
from gpfda_torch.storage.recipes import RECIPES, recipe_for


def take_apart(value: Any) -> Contents:
    """The contents of a file for `value`. A `ValueError` says which part cannot be stored."""
    writer = _Writer()
    writer.contents.root = writer.encode(value, type(value).__name__)
    writer.contents.custom = sorted(writer.custom)
    return writer.contents


class _Writer:
    def __init__(self) -> None:
        self.contents = Contents()
        self.custom: dict[str, Any] = {}
        # Each object is held, or its id could pass to a later one.
        self._records: dict[int, tuple[int, Any]] = {}
        self._arrays: dict[tuple[Any, ...], int] = {}

    def encode(self, value: Any, where: str) -> Any:
        """`value` as JSON. `where` is the way to it from the estimator, for messages."""
        kind = type(value)
        if value is None or kind in (bool, int, str):
            return value
        if kind is float:
            return value if math.isfinite(value) else {"float": repr(value)}
        if kind in (list, tuple):
            items = [self.encode(own, f"{where}[{k}]") for k, own in enumerate(value)]
            return items if kind is list else {"tuple": items}
        if kind is dict:
            pairs = [
                [self.encode(key, where), self.encode(own, f"{where}[{key!r}]")]
                for key, own in value.items()
            ]
            return {"dict": pairs}
        if kind in (np.ndarray, np.memmap) and not value.dtype.hasobject:
            return {"array": self._array(np.asarray(value))}
        if isinstance(value, type | np.ufunc) or isfunction(value) or isbuiltin(value):
            with _located(where):
                return {"name": self._name(value)}
        return {"record": self._record(value, where)}

    def _array(self, array: NDArray) -> int:
        # Models hold many equal arrays: the bounds of constraints, and data in several places.
        digest = hashlib.sha256(array.tobytes()).digest()
        key = (array.dtype, array.shape, array.flags.f_contiguous, digest)
        if key not in self._arrays:
            self._arrays[key] = len(self.contents.arrays)
            self.contents.arrays.append(array)
        return self._arrays[key]

    def _record(self, value: Any, where: str) -> int:
        if id(value) not in self._records:
            with _located(where):
                record, state = self._describe(value)
            self._records[id(value)] = len(self.contents.records), value
            self.contents.records.append(record)
            record["state"] = {
                key: self.encode(own, f"{where}.{key.rpartition(':')[2]}")
                for key, own in state.items()
            }
        return self._records[id(value)][0]

    def _describe(self, value: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        if recipe := recipe_for(value):
            return {"kind": recipe}, RECIPES[recipe].describe(value)
        kind = type(value)
        if is_constructed(kind):
            state = arguments(value)
        elif isinstance(value, torch.nn.Module):
            state = describe_module(value)
        else:
            state = own_attributes(value)
            if hasattr(kind, "_to_stored"):  # a class that keeps a record, not its attributes
                state = kind._to_stored(state)
        name = self._name(kind)
        ancestry = {"extends": known_base(kind)} if name.startswith(CUSTOM) else {}
        return {"kind": name, **ancestry}, state

    def _name(self, code: Any) -> str:
        name = name_of(code)
        if name.startswith(CUSTOM) and self.custom.setdefault(code.__name__, code) is not code:
            raise ValueError(f"one of two different things called {code.__name__}. Rename one")
        return name


@contextmanager
def _located(where: str) -> Iterator[None]:
    """Complete the messages of this package, each of which says only what a value is."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"Cannot save {where}: it is {error}.") from None
