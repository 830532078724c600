"""From the `kernel` setting to a kernel for each component."""

import copy
from dataclasses import dataclass
from numbers import Integral
from typing import Any

from gpytorch.kernels import Kernel, ScaleKernel

from gpfda_torch.kernels import AnisotropicKernel, GeneralMaternKernel, WhiteKernel
from gpfda_torch.kernels.geocentric import GeocentricKernel

_SMOOTHNESS = {"matern12": 0.5, "matern32": 1.5, "matern52": 2.5, "gibbs": 1.5}
_NAMES = ("white", *_SMOOTHNESS)


@dataclass(frozen=True)
class ScoreKernels:
    """The settings of `CPACE` that describe its score kernels, checked."""

    kernel: Any
    anisotropic: bool
    lonlat: bool

    def __post_init__(self) -> None:
        given = self.kernel if self.is_list else [self.kernel]
        for part in given or [given]:
            is_name = isinstance(part, str)
            if not (part in _NAMES if is_name else isinstance(part, Kernel)):
                raise (ValueError if is_name else TypeError)(
                    f"kernel must be one of {_NAMES}, a GPyTorch kernel, or a list with one of "
                    f"these for each component, not {part!r}."
                )
        if self.is_list and "gibbs" in given:
            raise ValueError('"gibbs" applies to all components, so it cannot be in a list.')

    @property
    def is_list(self) -> bool:
        return isinstance(self.kernel, list | tuple)

    def count(self, n_components: Any) -> Any:
        """The setting for the number of components, which a list of kernels fixes."""
        if not self.is_list:
            return n_components
        is_same = isinstance(n_components, Integral) and n_components == len(self.kernel)
        if n_components is not None and not is_same:
            raise ValueError(
                f"kernel lists {len(self.kernel)} kernels, but n_components is {n_components!r}."
            )
        return len(self.kernel)

    def build(self, count: int, num_dims: int) -> list[Kernel]:
        """New kernels on sites of `num_dims` columns."""
        given = self.kernel if self.is_list else [self.kernel] * count
        return [self._one(part, 3 if self.lonlat else num_dims) for part in given]

    def materns(self, count: int) -> list[int]:
        """The components whose kernel is a Matérn by name. Any other is used as it was given."""
        given = self.kernel if self.is_list else [self.kernel] * count
        return [k for k, part in enumerate(given) if isinstance(part, str) and part != "white"]

    def on_sites(self, kernel: Kernel) -> Kernel:
        """A kernel on Euclidean points as one on the sites."""
        is_done = not self.lonlat or _holds(kernel, GeocentricKernel)
        return kernel if is_done else GeocentricKernel(kernel)

    def _one(self, given: str | Kernel, num_dims: int) -> Kernel:
        if not isinstance(given, str):
            kernel = copy.deepcopy(given)
        elif given == "white":
            return ScaleKernel(WhiteKernel())
        else:
            kernel = GeneralMaternKernel(_SMOOTHNESS[given])
        if self.anisotropic and not _holds(kernel, AnisotropicKernel, GeocentricKernel):
            kernel = AnisotropicKernel(kernel, num_dims)
        kernel = self.on_sites(kernel)
        return kernel if _holds(kernel, ScaleKernel) else ScaleKernel(kernel)


def _holds(kernel: Kernel, *kinds: type[Kernel]) -> bool:
    return any(isinstance(part, kinds) for part in kernel.modules())
