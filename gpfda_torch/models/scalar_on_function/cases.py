"""The responses of a regression on curves."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from sklearn.utils.validation import column_or_1d
from torch import Tensor

from gpfda_torch.models.common.arrays import as_array, refuse_infinities


def as_responses(y: Any, count: int) -> NDArray:
    """`y` as (count,). Some messages are worded as scikit-learn's checks require."""
    if y is None:
        raise ValueError("The model requires y to be passed, but the target y is None.")
    values = as_array("y", y)
    if values.ndim == 2 and values.shape[1] > 1:
        raise ValueError(
            f"y should be a 1d array, but has shape {values.shape}. For several responses, wrap "
            "the model in sklearn.multioutput.MultiOutputRegressor. If they are a curve, use "
            "FunctionalLinearModel."
        )
    values = column_or_1d(values, warn=True)
    _check_count(count, len(values))
    refuse_infinities("y", values)
    return values


def observed_cases(x: Tensor, y: Any) -> tuple[Tensor, Tensor]:
    """The curves of the cases that have a response, and those responses.

    Numbers give one column, and text gives an indicator for each of two or more classes.
    """
    indicators = _indicators(y)
    values = x.new_tensor(as_responses(y, len(x))[:, None] if indicators is None else indicators)
    _check_count(len(x), len(values))
    seen = ~values[:, 0].isnan()
    x, values = x[seen], values[seen]
    if len(values) < 2:
        raise ValueError(f"y needs at least two values that are not NaN: n_samples={len(values)}.")
    if values.max() - values.min() <= 4 * torch.finfo(x.dtype).eps * values.abs().max():
        raise ValueError(f"y is constant at {values[0, 0]:g}, so there is nothing to explain.")
    return x, values


def _indicators(y: Any) -> NDArray | None:
    """(N, classes), with NaN for a missing class, if `y` holds the names of classes."""
    if y is None or isinstance(y, Tensor) or (labels := np.asarray(y)).dtype.kind not in "OU":
        return None
    if labels.shape[1:] not in ((), (1,)) or pd.api.types.infer_dtype(labels.ravel()) != "string":
        return None
    codes, classes = pd.factorize(labels.ravel(), sort=True)
    if pd.Series(pd.to_numeric(classes, errors="coerce")).notna().mean() > 0.5:
        return None  # numbers that were read as text, perhaps with a word for a missing one
    if len(classes) < 2:
        raise ValueError(f"y is constant at {classes[0]!r}, so there is nothing to explain.")
    return np.where(codes[:, None] < 0, np.nan, codes[:, None] == np.arange(len(classes)))


def _check_count(n_curves: int, n_values: int) -> None:
    if n_curves != n_values:
        raise ValueError(
            f"x has {n_curves} curves, but y has {n_values} values. Curves are rows, and a list "
            "of matrices has one for each covariate."
        )
