"""The responses of a regression on curves."""

from typing import Any

import torch
from numpy.typing import NDArray
from sklearn.utils.validation import column_or_1d
from torch import Tensor

from gpfda_torch.models.common.arrays import as_array, refuse_infinities


def as_responses(y: Any, count: int) -> NDArray:
    """`y` as (count,). Some messages are worded as scikit-learn's checks require."""
    if y is None:
        raise ValueError("The model requires y to be passed, but the target y is None.")
    values = column_or_1d(as_array("y", y), warn=True)
    if len(values) != count:
        raise ValueError(
            f"x has {count} curves, but y has {len(values)} values. Curves are rows, and a list "
            "of matrices has one for each covariate."
        )
    refuse_infinities("y", values)
    return values


def observed_cases(x: Tensor, y: Any) -> tuple[Tensor, Tensor]:
    """The curves and responses of the cases that have a response."""
    values = x.new_tensor(as_responses(y, len(x)))
    x, values = x[~values.isnan()], values[~values.isnan()]
    if len(values) < 2:
        raise ValueError(f"y needs at least two values that are not NaN: n_samples={len(values)}.")
    if values.max() - values.min() <= 4 * torch.finfo(x.dtype).eps * values.abs().max():
        raise ValueError(f"y is constant at {values[0].item():g}, so there is nothing to explain.")
    return x, values
