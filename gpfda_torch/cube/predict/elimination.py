"""Whitening many small systems by matrix products.

On a CPU, LAPACK factorises and solves systems of a hundred rows at about a tenth of the rate of a
batched product. Eliminating a few rows at a time leaves it only their small diagonal submatrices.
"""

import torch
from torch import Tensor

_ROWS_AT_ONCE = 16


def eliminate_(joint: Tensor) -> tuple[Tensor, Tensor]:
    """From [K | C], (B, n, n + r), give L⁻¹ C and the diagonal of L, where L L' = K.

    Only the upper triangle of K is read. `joint` is overwritten, so there are no gradients.
    """
    size, pivots, failures = joint.size(1), [], []
    step = _ROWS_AT_ONCE * (1 + size // 256)
    identity = torch.eye(step, dtype=joint.dtype, device=joint.device)
    for first in range(0, size, step):
        count = min(step, size - first)
        done, rows = joint[:, :first, first:], joint[:, first : first + count, first:]
        if first:
            rows = torch.baddbmm(rows, done[..., :count].mT, done, alpha=-1)
        factor, failure = torch.linalg.cholesky_ex(rows[..., :count].mT)
        inverse = torch.linalg.solve_triangular(factor, identity[:count, :count], upper=False)
        joint[:, first : first + count, first + count :] = inverse @ rows[..., count:]
        pivots.append(factor.diagonal(dim1=1, dim2=2))
        failures.append(failure)
    if torch.stack(failures).any():  # asked once, since the host must wait for the answer
        raise torch.linalg.LinAlgError("The covariance of a block is not positive definite.")
    return joint[..., size:], torch.cat(pivots, dim=1)
