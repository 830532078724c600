"""Variables that are not plain quantities: class layers, and strongly skewed ones."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

FLAGS = ("flag_values", "flag_masks", "flag_meanings")

_SAMPLE = 100_000
_SKEW = 4.0  # how much longer the upper side of the central 95% is than the lower


def has_flags(attrs: Mapping[Any, Any]) -> bool:
    """Whether CF's attributes name classes or bits."""
    return any(name in attrs for name in FLAGS)


def is_class_layer(attrs: Mapping[Any, Any], values: NDArray) -> bool:
    """Whether `values` are classes. A quantity may have flags too, for land or a pole hole."""
    if not has_flags(attrs):
        return False
    distinct, named = np.unique(values[~np.isnan(values)]), np.ravel(attrs.get("flag_values", []))
    if "flag_masks" in attrs or not named.size or named.dtype.kind not in "iuf":
        return bool((distinct % 1 == 0).all())
    return np.isin(distinct, named, invert=True).sum() <= min(2, len(distinct) / 2)


def advice_on_skew(values: NDArray) -> str:
    """A line for the report if `values` would be better modelled by their logarithm."""
    least, positive = np.nanmin(values), values[values > 0]
    if least < 0 or positive.size < 30:
        return ""
    low, median, high = np.quantile(positive[:: 1 + positive.size // _SAMPLE], [0.025, 0.5, 0.975])
    if high - median < _SKEW * max(median - low, median / 2):
        return ""
    options = 'transform="log"' + " with bounds=(0, None)" * bool(least == 0)
    return f"the values are strongly skewed, so {options} may fill them better"
