"""Checks on the settings that several estimators have."""

import copy
import math
from numbers import Real
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel

from gpfda_torch.kernels.base import checked_kernel
from gpfda_torch.models.common.arrays import as_array, result_kind
from gpfda_torch.support.tensors import checked_device


def checked_noise(value: Any) -> float:
    """A fixed noise variance."""
    if not isinstance(value, Real) or not 0 <= float(value) < math.inf:
        raise ValueError(f"noise_variance must be finite and not negative, not {value!r}.")
    return float(value)


def checked_penalties(value: Any, names: list[str]) -> list[float] | None:
    """A weight for each of `names`, or None if they are to be chosen from the data."""
    if value is None:
        return None
    weights = as_array("penalty", value).ravel()
    if weights.size not in (1, len(names)) or not (np.isfinite(weights) & (weights >= 0)).all():
        raise ValueError(
            f"penalty must be a finite number, zero or more, or one for each of {names}, "
            f"not {value!r}."
        )
    return np.broadcast_to(weights, len(names)).tolist()


def device_for(device: str | torch.device | None, response: Any) -> torch.device:
    """Where to work: on `device`, or else where the response is."""
    if device is None:
        tensor = result_kind(response)
        device = "cpu" if tensor is None else tensor.device
    return checked_device(device)


def copied_kernel(kernel: Any) -> Kernel:
    """A copy of the user's kernel, which a fit is free to change."""
    return copy.deepcopy(checked_kernel("kernel", kernel))
