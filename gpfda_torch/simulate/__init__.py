"""Seeded data with a known truth, from the studies in the papers."""

from importlib import import_module
from typing import Any

_MODULE_OF = {
    "sparse_curves": "curves",
    "spatial_curves": "spatial",
    "image_series": "images",
    "horseshoe": "domains",
    "recordings": "domains",
}


def __getattr__(name: str) -> Any:
    if name in _MODULE_OF:
        return getattr(import_module(f"{__name__}.{_MODULE_OF[name]}"), name)
    raise AttributeError(name)
