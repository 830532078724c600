"""Former module paths, by which pickles of kernels and means from 0.1.0 name their classes."""

import sys
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Any

_PACKAGE = __name__.partition(".")[0]

# {former module: {former name: name in storage/catalogue.py, which knows where it is today}}
MOVED = {
    "inference.priors": {"InverseGammaPrior": "InverseGammaPrior"},
    "models.components.functions": {
        "SplineEigenfunctions": "SplineEigenfunctions",
        "SplineMean": "SplineMean",
    },
    "models.correlated.residual": {"WithResidual": "WithResidual"},
    "models.trends": {"NearestMean": "NearestMean", "PlaneMean": "PlaneMean"},
    # The `model_` that holds them
    "inference.model": {"GPModel": "GPModel"},
    "inference.output_model": {"OutputsModel": "OutputsModel", "PerOutputNoise": "PerOutputNoise"},
    "models.responses.model": {"ResponseModel": "ResponseModel"},
    "models.varying.family": {"Family": "VaryingFamily"},
    "models.varying.limits": {"_excess": "varying_excess"},
    "models.varying.model": {"VaryingModel": "VaryingModel"},
}
_FORMER_PACKAGES = ("models.components", "models.correlated", "models.responses", "models.varying")


def register_former_modules() -> None:
    """Put a stand-in for each in `sys.modules`. It imports nothing until pickle asks for a name."""
    for path in (*_FORMER_PACKAGES, *MOVED):
        module = ModuleType(f"{_PACKAGE}.{path}")
        vars(module)["__getattr__"] = partial(_find, path)
        if path in _FORMER_PACKAGES:
            module.__path__ = []
        sys.modules.setdefault(module.__name__, module)


def _find(path: str, name: str) -> Any:
    if name not in MOVED.get(path, {}):
        raise AttributeError(f"module '{_PACKAGE}.{path}' has moved, and has no attribute {name!r}")
    return import_module(f"{_PACKAGE}.storage.names").named(MOVED[path][name], {})
