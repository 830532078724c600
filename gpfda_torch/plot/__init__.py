"""Pictures of fitted models. Each function takes `ax=` and returns the axes that it drew on."""

from importlib import import_module
from typing import Any

_MODULE_OF = {
    "fit": "bands",
    "coefficients": "bands",
    "eigenfunctions": "components",
    "eigensurface": "components",
    "explained_variance": "components",
    "varying_parameter": "varying",
    "dependence": "varying",
    "cross_covariance": "covariance",
    "score_map": "maps",
    "lengthscale_map": "maps",
    "surface": "mesh",
}


def __getattr__(name: str) -> Any:
    if name in _MODULE_OF:
        return getattr(import_module(f"{__name__}.{_MODULE_OF[name]}"), name)
    raise AttributeError(name)
