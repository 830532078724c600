"""The state of an object of an ordinary class: its attributes, less its caches."""

from enum import Enum
from functools import cached_property
from inspect import getattr_static, isfunction
from typing import Any


class _Ordinary:
    pass


def is_named_tuple(kind: type) -> bool:
    return issubclass(kind, tuple) and hasattr(kind, "_fields")


def own_attributes(value: Any) -> dict[str, Any]:
    """All that is needed to make `value` again. A `cached_property` will compute itself anew."""
    kind = type(value)
    if is_named_tuple(kind):
        return value._asdict()
    # Instances that are larger than ordinary ones keep state in slots or in compiled code.
    is_ordinary = kind.__basicsize__ <= _Ordinary.__basicsize__ and not kind.__itemsize__
    if not (is_ordinary and hasattr(value, "__dict__")) or isinstance(value, Enum):
        raise ValueError(
            f"a {kind.__module__}.{kind.__qualname__}, whose state cannot be read. Keep tensors, "
            "arrays or plain values instead, or make it in a functools.cached_property"
        )
    state = {
        name: own
        for name, own in vars(value).items()
        if not isinstance(getattr_static(kind, name, None), cached_property)
    }
    _check_names(kind, state)
    return state


def set_attributes(value: Any, state: dict[str, Any]) -> None:
    """Give `value` its attributes, without running any code of its class."""
    _check_names(type(value), state)
    vars(value).update(state)


def _check_names(kind: type, state: dict[str, Any]) -> None:
    for name in state:
        if name.startswith("__") or isfunction(getattr_static(kind, name, None)):
            raise ValueError(f"a {kind.__name__} whose method {name} is replaced by an attribute")
