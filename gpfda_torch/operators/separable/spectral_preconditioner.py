"""A preconditioner for the posterior precision of a separable process on a grid with gaps."""

import torch
from torch import Tensor

from gpfda_torch.operators.linalg.cholesky import cholesky_logdet, finite_cholesky
from gpfda_torch.operators.linalg.kronecker import Cells, kronecker_matmul
from gpfda_torch.operators.separable.solvers import EigenSolver

_MAX_MODES = 2048
_MIN_CELLS_PER_MODE = 8
_MAX_PAIR_ENTRIES = 2**24


class SpectralPreconditioner:
    """M, close to ``A = I + Λ^1/2 Q' W Q Λ^1/2``, where ``K = Q Λ Q'``.

    Between the leading eigenvectors M equals A, because a wide gap leaves their combinations far
    less certain than a full grid would. Elsewhere it is ``I + w Λ``, for one typical precision w.

    Args:
        full: The solver of the full grid with the precision w.
        precision: The diagonal of W, ``(..., G, 1)``.
    """

    def __init__(self, full: EigenSolver, precision: Tensor) -> None:
        shape = tuple(values.size(-1) for values in full.axis_eigenvalues)
        counts = _leading_counts(full.axis_eigenvalues, precision.size(-2))
        box = Cells(precision.new_zeros(0, len(shape), dtype=torch.long), counts).whole_grid().index
        # Eigenvalues come in ascending order.
        self.modes = Cells(box + box.new_tensor(shape) - box.new_tensor(counts), shape).flat

        # Entry (a, b) of Q' W Q sums W against q_a * q_b, and that product is separable too.
        leading = [q[..., -count:].mT for q, count in zip(full.vectors, counts, strict=True)]
        pairs = [(q.unsqueeze(-2) * q.unsqueeze(-3)).flatten(-3, -2) for q in leading]
        row = Cells(box * box.new_tensor(counts), tuple(count**2 for count in counts))
        entries = row.flat.unsqueeze(-1) + Cells(box, row.shape).flat
        root = full.eigenvalues.index_select(-2, self.modes).sqrt()
        submatrix = root * kronecker_matmul(pairs, precision)[..., entries, 0] * root.mT
        submatrix.diagonal(dim1=-2, dim2=-1).add_(1)
        self.cholesky = finite_cholesky(submatrix)
        self.diagonal = (1 + full.precision * full.eigenvalues).index_fill(-2, self.modes, 1)

    def solve(self, values: Tensor) -> Tensor:
        """Multiply ``(..., G, p)`` by ``M^-1``."""
        leading = values.index_select(-2, self.modes)
        half = torch.linalg.solve_triangular(self.cholesky, leading, upper=False)
        solved = torch.linalg.solve_triangular(self.cholesky.mT, half, upper=True)
        return (values / self.diagonal).index_copy_(-2, self.modes, solved)

    def colour(self, values: Tensor) -> Tensor:
        """Turn columns ``(..., G, p)`` of covariance I into columns of covariance M."""
        leading = self.cholesky @ values.index_select(-2, self.modes)
        return (values * self.diagonal.sqrt()).index_copy_(-2, self.modes, leading)

    def logdet(self) -> Tensor:
        """``log det M``, of shape ``(...)``."""
        return cholesky_logdet(self.cholesky) + self.diagonal.log().sum((-2, -1))


def _leading_counts(eigenvalues: tuple[Tensor, ...], grid_size: int) -> tuple[int, ...]:
    """Return how many eigenvectors to keep on each axis, cutting all at one relative size."""
    sizes = []
    for values in eigenvalues:
        summed = values.reshape(-1, values.size(-1)).sum(0).flip(0)
        most = max(int((_MAX_PAIR_ENTRIES / len(summed)) ** 0.5), 1)
        sizes.append(summed[1:most] / summed[0])
    axis = torch.cat([torch.full_like(s, k, dtype=torch.long) for k, s in enumerate(sizes)])
    order = axis[torch.cat(sizes).argsort(descending=True, stable=True)]
    added = order.unsqueeze(-1) == torch.arange(len(sizes), device=order.device)
    affordable = (1 + added.cumsum(0)).prod(-1) <= min(_MAX_MODES, grid_size / _MIN_CELLS_PER_MODE)
    return tuple((1 + added[affordable].sum(0)).tolist())
