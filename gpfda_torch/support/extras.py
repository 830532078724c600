"""Importing the dependencies that are optional."""

from importlib import import_module
from types import ModuleType


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import `module`, or raise an `ImportError` that says how to install the extra that has it.

    >>> require("no_such_module", "fem", "STPDE")
    Traceback (most recent call last):
    ImportError: STPDE needs no_such_module, ... Run: pip install "gpfda-torch[fem]"
    """
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module}, which cannot be imported ({error}). "
            f'Run: pip install "gpfda-torch[{extra}]"',
            name=module,
        ) from error
