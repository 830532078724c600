"""The leading eigenpairs of a covariance operator, from products with its matrix alone."""

import inspect
import math
from itertools import chain

import numpy as np
import torch
from gpytorch.kernels import Kernel
from numpy.typing import NDArray
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh
from torch import Tensor

from gpfda_torch.inference.likelihood.dense import panels
from gpfda_torch.inference.likelihood.strips import Place, times
from gpfda_torch.support.memory import batch_size
from gpfda_torch.support.threads import serial_scipy

_TILE = 1024
_KEPT_ENTRIES = 2**26  # tiles beyond these are computed anew for each product
_SPARE = 4  # extra eigenpairs, since Lanczos finds the copies of a repeated eigenvalue late
_MOST_RESTARTS = 300
NEGLIGIBLE = 1e-12  # times the first eigenvalue: what is left of a zero after rounding
_RESIDUAL = 1e-8


class TiledCovariance:
    """Products with a kernel's matrix at `x`, (n, d), from the tiles on and below its diagonal."""

    def __init__(self, kernel: Kernel, x: Tensor) -> None:
        self.kernel, self.x = kernel, x
        side = math.isqrt(batch_size(_TILE**2, x.device))
        cuts = [slice(first, first + side) for first in range(0, len(x), side)]
        self.places = [Place(own, other) for k, own in enumerate(cuts) for other in cuts[: k + 1]]
        self.kept = list(panels(kernel, x, self.places[: _KEPT_ENTRIES // side**2]))

    def __matmul__(self, vectors: Tensor) -> Tensor:
        fresh = panels(self.kernel, self.x, self.places[len(self.kept) :])
        return times(self.places, chain(self.kept, fresh), vectors.mT).mT


@torch.no_grad()
def eigenpairs(
    kernel: Kernel, x: Tensor, weights: Tensor, count: int, seed: int = 0
) -> tuple[Tensor, Tensor, float]:
    """Solve K W φ = λ φ with φ' W φ = 1, for the kernel's matrix K at `x`, (n, d).

    Returns the `count` largest eigenvalues, less any that are zero, (K,); their eigenfunctions at
    `x`, (K, n); and the sum of all n eigenvalues.
    """
    variances = kernel(x, diag=True)
    if variances.shape != weights.shape:
        raise ValueError(
            f"The kernel must give one variance at each of the {len(x)} points, not shape "
            f"{tuple(variances.shape)}. Index a kernel that has a batch_shape."
        )
    total = float(weights @ variances)
    if not 0 < total < np.inf:
        raise ValueError(f"The variance on the grid must be positive and finite, not {total}.")
    # With a trace of one, the solver's tolerances do not depend on the units.
    covariance, root = TiledCovariance(kernel, x), (weights / total).sqrt()[:, None]
    shares, vectors = _largest(covariance, root, count + _SPARE, seed)
    order = shares.argsort(descending=True)[:count]
    order = order[shares[order] > NEGLIGIBLE * shares.max()]
    shares, vectors = shares[order], vectors[:, order]

    image = covariance @ (root * vectors)
    residual = float((root * image - shares * vectors).norm(dim=0).max() / shares[0])
    if not residual < _RESIDUAL:
        raise RuntimeError(
            f"The eigenfunctions did not converge: their relative residual is {residual:.2g}. "
            "Check that the kernel is symmetric."
        )
    functions = torch.where(root > 0, vectors / root, image / shares) / total**0.5
    return shares * total, functions.mT, total


def _largest(
    covariance: TiledCovariance, root: Tensor, count: int, seed: int
) -> tuple[Tensor, Tensor]:
    size = len(root)
    if size <= 2 * count:  # Lanczos would span the whole space anyway
        return torch.linalg.eigh(root * (covariance @ root[:, 0].diag()))

    def multiply(vector: NDArray) -> NDArray:
        return (root * (covariance @ (root * root.new_tensor(vector).view(-1, 1)))).cpu().numpy()

    random = np.random.default_rng(seed)
    # Newer versions of SciPy draw again when a covariance of low rank exhausts the first vector.
    seeded = {"rng": random} if "rng" in inspect.signature(eigsh).parameters else {}
    operator = LinearOperator((size, size), multiply, dtype=np.float64)
    try:
        with serial_scipy():
            values, vectors = eigsh(
                operator,
                count,
                which="LA",
                v0=random.normal(size=size),
                maxiter=_MOST_RESTARTS,
                **seeded,
            )
    except ArpackError as error:
        raise RuntimeError(
            f"The eigenfunctions did not converge ({error}). Eigenvalues are hard to tell apart "
            "when the grid is coarse beside the kernel's length scale: use a finer or smaller one."
        ) from None
    return root.new_tensor(values), root.new_tensor(vectors)
