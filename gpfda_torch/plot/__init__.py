"""Pictures of fitted models. Each function takes `ax=` and returns the axes that it drew on."""

from .bands import coefficients, fit
from .components import eigenfunctions, eigensurface, explained_variance
from .covariance import cross_covariance
from .maps import lengthscale_map, score_map
from .mesh import surface
from .varying import dependence, varying_parameter

__all__ = [
    "coefficients",
    "cross_covariance",
    "dependence",
    "eigenfunctions",
    "eigensurface",
    "explained_variance",
    "fit",
    "lengthscale_map",
    "score_map",
    "surface",
    "varying_parameter",
]
