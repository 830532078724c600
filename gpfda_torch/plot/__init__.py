"""Pictures of fitted models and filled cubes. Each takes `ax=` and returns the axes drawn on."""

from gpfda_torch.plot.bands import coefficients, fit
from gpfda_torch.plot.components import eigenfunctions, eigensurface, explained_variance
from gpfda_torch.plot.covariance import cross_covariance
from gpfda_torch.plot.cube import filled_maps
from gpfda_torch.plot.maps import lengthscale_map, score_map
from gpfda_torch.plot.mesh import surface
from gpfda_torch.plot.series import filled_series
from gpfda_torch.plot.varying import dependence, varying_parameter

__all__ = [
    "coefficients",
    "cross_covariance",
    "dependence",
    "eigenfunctions",
    "eigensurface",
    "explained_variance",
    "filled_maps",
    "filled_series",
    "fit",
    "lengthscale_map",
    "score_map",
    "surface",
    "varying_parameter",
]
