"""Looking up rows, which the hot paths do a great deal."""

from torch import Tensor


def rows_of(table: Tensor, index: Tensor) -> Tensor:
    """`table[index]` for an index that is never negative. It is much faster, both ways."""
    return table.contiguous().index_select(0, index.flatten()).unflatten(0, index.shape)
