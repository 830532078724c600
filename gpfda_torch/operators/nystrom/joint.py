"""The covariance of training and test points together, from which Matheron's rule draws."""

from __future__ import annotations

import torch
from linear_operator import to_linear_operator
from linear_operator.operators import LinearOperator
from torch import Tensor

from gpfda_torch.operators.nystrom.operator import NystromLinearOperator
from gpfda_torch.operators.nystrom.root_chunks import side_by_side
from gpfda_torch.support.memory import MATRICES_TO_PREDICT, require_room


def join(
    train: LinearOperator, cross: LinearOperator, test: LinearOperator, most_dense_rows: int
) -> LinearOperator | None:
    """Return ``[[train, cross'], [cross, test]]``, or None if it is dense and has too many rows."""
    if all(isinstance(part, NystromLinearOperator) for part in (train, cross, test)):
        return _join_roots(train, cross, test)
    size = train.size(-1) + test.size(-1)
    if size > most_dense_rows:
        return None
    remedy = "Use fewer distinct points, or a NystromKernel on them."
    require_room("A joint draw", size, MATRICES_TO_PREDICT + 1, test.device, remedy)
    between = cross.to_dense()
    upper = side_by_side([train.to_dense(), between.mT])
    return to_linear_operator(stacked(upper, side_by_side([between, test.to_dense()])))


def _join_roots(
    train: NystromLinearOperator, cross: NystromLinearOperator, test: NystromLinearOperator
) -> NystromLinearOperator:
    root, labels = stacked(train.left.to_dense(), test.left.to_dense()), None
    if train.labels is not None and test.labels is not None:
        # A test point shares the diagonal correction of an equal training point.
        old, match = train.labels[0], cross.matching_columns()
        new = old[match].where(match >= 0, test.labels[0] + old.max() + 1)
        labels = (torch.cat([old, new]),) * 2
    return NystromLinearOperator(stacked(train.lost, test.lost), test.scale, root, root, labels)


def stacked(upper: Tensor, lower: Tensor) -> Tensor:
    """Join ``(..., n, p)`` and ``(..., m, p)``, broadcasting the batches."""
    return side_by_side([upper.mT, lower.mT]).mT
