"""Gaussian processes for functional data in GPyTorch, and gap filling of satellite cubes.

`fill` fills the gaps of an xarray cube, `validate` measures how well that works on it, and
`kernels` holds the GPyTorch kernels behind them. `means` holds GPyTorch means, `fields` the
functions that nonstationary kernels take, and `basis` the bases that both are expanded in.

`GPR` is Gaussian process regression with any kernel, and `NSGPR`, `MGPR` and `GPFR` are its
nonstationary, multi-output and functional forms. `SubsetOfData`, `SubsetOfRegressors`, `Nystrom`,
`Vecchia` and `KeOps` take them past the sizes at which exact inference is possible.
`VecchiaGP` is Vecchia's approximation as a module, for a training loop of one's own, and
`choose_inducing_points` picks the points of a `kernels.NystromKernel`.

`PACE`, `CPACE` and `SPACE` model sparse curves, `FTSM` series of images and `STPDE` fields on a
polygon. `FunctionOnFunctionGP`, `FPCR` and `FPLS` regress on curves. `Filler` is the model behind
`fill`. Every estimator has `save`, and `load` reads the file. `plot`, `metrics` and `simulate` hold
pictures, scores and simulated data.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gpfda_torch import basis, fields, kernels, means, metrics, plot, simulate
    from gpfda_torch.eo.filler import Filler
    from gpfda_torch.eo.filling import fill
    from gpfda_torch.eo.validation import validate
    from gpfda_torch.inference.inducing import choose_inducing_points
    from gpfda_torch.inference.low_rank import Nystrom, SubsetOfRegressors
    from gpfda_torch.inference.matrix_free import KeOps
    from gpfda_torch.inference.subset import SubsetOfData
    from gpfda_torch.inference.vecchia import Vecchia
    from gpfda_torch.inference.vecchia_gp import VecchiaGP
    from gpfda_torch.models.cpace import CPACE
    from gpfda_torch.models.decomposition import Decomposition
    from gpfda_torch.models.ftsm import FTSM
    from gpfda_torch.models.function_on_function import FunctionOnFunctionGP
    from gpfda_torch.models.gpfr import GPFR
    from gpfda_torch.models.gpr import GPR
    from gpfda_torch.models.mgpr import MGPR
    from gpfda_torch.models.nsgpr import NSGPR
    from gpfda_torch.models.pace import PACE
    from gpfda_torch.models.prediction import Prediction
    from gpfda_torch.models.scalar_on_function import FPCR, FPLS
    from gpfda_torch.models.separable_fpca import MarginalFPCA, ProductFPCA
    from gpfda_torch.models.space import SPACE
    from gpfda_torch.models.stpde import STPDE
    from gpfda_torch.storage import load

__version__ = "0.1.0"
__all__ = [
    "CPACE",
    "FPCR",
    "FPLS",
    "FTSM",
    "GPFR",
    "GPR",
    "MGPR",
    "NSGPR",
    "PACE",
    "SPACE",
    "STPDE",
    "Decomposition",
    "Filler",
    "FunctionOnFunctionGP",
    "KeOps",
    "MarginalFPCA",
    "Nystrom",
    "Prediction",
    "ProductFPCA",
    "SubsetOfData",
    "SubsetOfRegressors",
    "Vecchia",
    "VecchiaGP",
    "basis",
    "choose_inducing_points",
    "fields",
    "fill",
    "kernels",
    "load",
    "means",
    "metrics",
    "plot",
    "simulate",
    "validate",
]

# Names are imported on first use: torch and xarray take seconds to load, and `gpfda --help`
# needs neither.
_SUBPACKAGES = {"basis", "fields", "kernels", "means", "metrics", "plot", "simulate"}
_MODULE_OF = {
    "CPACE": "models.cpace",
    "Decomposition": "models.decomposition",
    "FPCR": "models.scalar_on_function",
    "FPLS": "models.scalar_on_function",
    "FTSM": "models.ftsm",
    "Filler": "eo.filler",
    "FunctionOnFunctionGP": "models.function_on_function",
    "GPFR": "models.gpfr",
    "GPR": "models.gpr",
    "KeOps": "inference.matrix_free",
    "MGPR": "models.mgpr",
    "MarginalFPCA": "models.separable_fpca",
    "NSGPR": "models.nsgpr",
    "Nystrom": "inference.low_rank",
    "PACE": "models.pace",
    "Prediction": "models.prediction",
    "ProductFPCA": "models.separable_fpca",
    "SPACE": "models.space",
    "STPDE": "models.stpde",
    "SubsetOfData": "inference.subset",
    "SubsetOfRegressors": "inference.low_rank",
    "Vecchia": "inference.vecchia",
    "VecchiaGP": "inference.vecchia_gp",
    "choose_inducing_points": "inference.inducing",
    "fill": "eo.filling",
    "load": "storage",
    "validate": "eo.validation",
}


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return import_module(f"{__name__}.{name}")
    if name in _MODULE_OF:
        return getattr(import_module(f"{__name__}.{_MODULE_OF[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *(name for name in globals() if name.startswith("__"))]
