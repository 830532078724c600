"""Sums over each curve's observations, and from them the normal equations of mean and covariance.

A curve of m points has m(m - 1) pairs, but the covariance's equations follow from sums over single
points, so no pair is ever formed.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import torch
from torch import Tensor
from torch.nn.functional import pad

from gpfda_torch.basis.bspline import BSplineBasis
from gpfda_torch.basis.smoothing import NormalEquations, smooth
from gpfda_torch.basis.tensor_product import TensorProductBasis
from gpfda_torch.support.memory import batch_size

_ROWS_AT_ONCE = 4096
_RIDGE = 1e-9  # for directions that data and penalty leave undetermined, as with only two times


class Band:
    """The Q entries on and above the diagonal of B(t)B(t)', (P, P), that can differ from zero."""

    def __init__(self, basis: BSplineBasis, device: torch.device) -> None:
        rows, columns = torch.triu_indices(basis.size, basis.size, device=device)
        kept = columns - rows < (basis.size if basis.periodic else basis.order)
        self.rows, self.columns = rows[kept], columns[kept]
        self.size = len(self.rows)
        self._entry = rows.new_full((basis.size, basis.size), self.size)
        entries = torch.arange(self.size, device=device)
        self._entry[self.rows, self.columns] = self._entry[self.columns, self.rows] = entries

    def of(self, design: Tensor) -> Tensor:
        """The band of each row's outer product: from (n, P) to (n, Q)."""
        functions = design.mT.contiguous()  # whole rows are much faster to gather than columns
        return (functions[self.rows] * functions[self.columns]).mT

    def unfold(self, bands: Tensor) -> Tensor:
        """From (..., Q) to symmetric matrices, (..., P, P)."""
        return pad(bands, (0, 1))[..., self._entry]

    def diagonal(self, matrices: Tensor, design: Tensor) -> Tensor:
        """The diagonal of XVX' for symmetric V, (N, P, P), and the design X, (m, P): (N, m)."""
        repeats = 1 + (self.rows != self.columns)
        return (matrices[:, self.rows, self.columns] * repeats) @ self.of(design).mT

    def sandwich(self, bands: Tensor, outer: Tensor) -> Tensor:
        """W'GW for each of the matrices G, (N, Q), and W, (P, K): (K, K, N)."""
        upper = outer[self.rows, :, None] * outer[self.columns, None, :]
        terms = torch.where((self.rows == self.columns)[:, None, None], upper, upper + upper.mT)
        return (terms.flatten(1).mT @ bands.mT).unflatten(0, terms.shape[1:])


@dataclass(frozen=True, eq=False)
class CurveSums:
    """All that a Gaussian model in a basis needs of N curves, each with design B and values y."""

    band: Band
    grams: Tensor  # (N, Q): B'B
    moments: Tensor  # (N, P): B'y
    squares: Tensor  # (N,): y'y
    counts: Tensor  # (N,)

    @classmethod
    def of(cls, basis: BSplineBasis, index: Tensor, t: Tensor, y: Tensor, size: int) -> "CurveSums":
        """From rows in long form, each (n,), whose `index` numbers the curves below `size`."""
        band = Band(basis, t.device)
        grams, moments = t.new_zeros(band.size, size), t.new_zeros(size, basis.size)
        for rows, design in _designs(basis, t):
            grams.index_add_(1, index[rows], band.of(design).mT)
            moments.index_add_(0, index[rows], design * y[rows, None])
        squares = t.new_zeros(size).index_add_(0, index, y.square())
        return cls(band, grams.mT, moments, squares, index.bincount(minlength=size).to(t))

    def __getitem__(self, curves: Tensor | slice) -> "CurveSums":
        parts = (self.grams, self.moments, self.squares, self.counts)
        return CurveSums(self.band, *(part[curves] for part in parts))

    def pooled(self) -> NormalEquations:
        """The normal equations of one function through all the observations."""
        gram, count = self.band.unfold(self.grams.sum(0)), int(self.counts.sum())
        return NormalEquations(gram, self.moments.sum(0), self.squares.sum(), count)


def pooled_equations(basis: BSplineBasis, t: Tensor, y: Tensor) -> NormalEquations:
    """The normal equations of one function through all observations, without per-curve sums."""
    parts = (NormalEquations.of(design, y[rows]) for rows, design in _designs(basis, t))
    return reduce(add, parts)


def pair_equations(
    basis: BSplineBasis, sums: CurveSums, index: Tensor, t: Tensor, y: Tensor, mean: Tensor
) -> NormalEquations:
    """The normal equations of rⱼrₖ ≈ B(tⱼ)'C B(tₖ) in C, (P²,), over pairs j ≠ k in each curve.

    `sums` are those of the rows, and r is y less the function with the coefficients `mean`. Each
    term is a sum over all ordered pairs, which factorises, less the noisy terms with j = k.
    """
    band, size = sums.band, len(sums.counts)
    gram, own = sums.grams.mT @ sums.grams, t.new_zeros(band.size)
    moments, squares = t.new_zeros(size, basis.size), torch.empty_like(y)
    for rows, design in _designs(basis, t):
        products, residuals = band.of(design), y[rows] - design @ mean
        squares[rows] = residuals.square()
        gram -= products.mT @ products
        own += squares[rows] @ products
        moments.index_add_(0, index[rows], design * residuals[:, None])
    totals = t.new_zeros(size).index_add_(0, index, squares)
    gram = band.unfold(band.unfold(gram).permute(1, 2, 0)).transpose(1, 2)
    return NormalEquations(
        gram.reshape(basis.size**2, -1),
        (moments.mT @ moments - band.unfold(own)).flatten(),
        totals @ totals - squares @ squares,
        int(sums.counts @ (sums.counts - 1)),
    )


def smooth_covariance(basis: BSplineBasis, pairs: NormalEquations, n_rows: int) -> Tensor:
    """The symmetric C, (P, P), with a penalty on the second derivatives that GCV chooses.

    The products hold no more independent numbers than the `n_rows` observations that they come
    from. GCV counts no more than those, or it would take their shared errors for signal.
    """
    size = basis.size
    rows, columns = torch.triu_indices(size, size, device=pairs.gram.device)
    upper, lower = rows * size + columns, columns * size + rows

    def folded(values: Tensor) -> Tensor:
        return values[upper] + values[lower]

    # C = U + U' for an upper triangular U, and each pair was counted in both orders.
    gram, penalty = folded(folded(pairs.gram).mT) / 2, TensorProductBasis([basis] * 2).penalties()
    count = min(pairs.count // 2, n_rows)
    equations = NormalEquations(gram, folded(pairs.moment) / 2, pairs.total / 2, count)
    fit, _ = smooth(
        with_ridge(equations), [folded(folded(sum(penalty[1:], penalty[0]).to(gram)).mT)]
    )
    half = gram.new_zeros(size, size).index_put_((rows, columns), fit.coefficients)
    return half + half.mT


def with_ridge(equations: NormalEquations) -> NormalEquations:
    """The same equations, made solvable by a ridge far too small to move what the data decide."""
    gram = equations.gram.clone()
    gram.diagonal().add_(_RIDGE * gram.diagonal().mean())
    return replace(equations, gram=gram)


def _designs(basis: BSplineBasis, t: Tensor) -> Iterator[tuple[slice, Tensor]]:
    step = batch_size(_ROWS_AT_ONCE * basis.size, t.device) // basis.size
    for first in range(0, len(t), step):
        rows = slice(first, first + step)
        yield rows, basis(t[rows])
