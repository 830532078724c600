"""Turning an estimator's `inference` setting into a method."""

from collections.abc import Sequence

from gpytorch.kernels import Kernel

from gpfda_torch.inference.likelihood import structured
from gpfda_torch.inference.likelihood.method import Method, Replicates
from gpfda_torch.inference.methods.exact import Exact
from gpfda_torch.inference.methods.low_rank import Nystrom
from gpfda_torch.inference.methods.vecchia.method import Vecchia
from gpfda_torch.kernels import SeparableKernel

_LARGEST_EXACT = 4000
_MOST_COLUMNS_FOR_NEIGHBOURS = 10  # beyond this, the nearest points are hardly nearer than others


def choose(
    inference: str | Method, kernel: Kernel, groups: Sequence[Replicates]
) -> tuple[Method, str]:
    """The method, and a note of how approximate it is and why it was chosen."""
    if isinstance(inference, Method):
        return inference, inference._describe()
    if inference == "exact":
        return Exact(), Exact()._describe()
    if inference != "auto":
        raise ValueError(
            'inference must be "auto", "exact" or a method such as gf.Vecchia(30), '
            f"not {inference!r}."
        )
    method, reason = _automatic(kernel, groups)
    return method, f"{method._describe()} (chosen because {reason})"


def _automatic(kernel: Kernel, groups: Sequence[Replicates]) -> tuple[Method, str]:
    largest = max(groups, key=lambda data: data.size)
    size = f"the longest curve has {largest.size:,} points"
    if largest.size <= _LARGEST_EXACT:
        return Exact(), size
    if all(data.size <= _LARGEST_EXACT or _structure_suffices(kernel, data) for data in groups):
        return Exact(), "the kernel's structure keeps the matrices small"
    if (columns := largest.x.size(-1)) > _MOST_COLUMNS_FOR_NEIGHBOURS:
        return Nystrom(200), f"{size} in {columns} dimensions"
    return Vecchia(30), size


def _structure_suffices(kernel: Kernel, data: Replicates) -> bool:
    own = structured.structure(kernel)
    if isinstance(own, SeparableKernel) and not structured.fills_grid(own, data):
        return False
    return structured.largest_matrix(kernel, data.x) <= _LARGEST_EXACT
