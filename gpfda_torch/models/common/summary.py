"""A model's parameters as rows of a table, under names that a user knows."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from gpfda_torch.inference.likelihood.model import GPModel
from gpfda_torch.inference.standard_errors import Errors, natural_value

_TITLES = {"covar_module": "kernel", "mean_module": "mean", "likelihood.noise_covar.": ""}
_MOST_LISTED = 12


def value_table(rows: Mapping[str, Any]) -> pd.DataFrame:
    """What `summary` returns: one column, in which numbers and words keep their types."""
    return pd.DataFrame({"value": pd.Series(rows, dtype=object)})


def fitted_values(model: GPModel) -> Iterator[tuple[str, Any]]:
    """Each parameter on its natural scale, number by number unless it has many."""
    for label, _, value in _parameters(model):
        if value.numel() > _MOST_LISTED:
            yield label, f"{value.numel()} values from {value.min():.4g} to {value.max():.4g}"
        else:
            yield from _numbers(label, value)


def error_table(model: GPModel, errors: Mapping[str, Errors]) -> pd.DataFrame:
    """Every number of every parameter, with its standard error or the reason that it has none."""
    rows: dict[str, tuple[float, float, str]] = {}
    for label, path, value in _parameters(model):
        if path.endswith("inducing_points"):  # hundreds of rows, and no part of the model
            continue
        fixed = Errors([math.nan] * value.numel(), ["fixed"] * value.numel())
        numbers = zip(_numbers(label, value), *errors.get(path, fixed), strict=True)
        rows |= {name: (number, std, note) for (name, number), std, note in numbers}
    return pd.DataFrame.from_dict(rows, orient="index", columns=["value", "std_error", "note"])


def _parameters(model: GPModel) -> Iterator[tuple[str, str, Tensor]]:
    """The label of each, its name in the model, and its natural value."""
    for path, module in model.named_modules():
        for name, _ in module.named_parameters(recurse=False):
            label = f"{path}.{name.removeprefix('raw_')}"
            for internal, title in _TITLES.items():
                label = label.replace(internal, title)
            label = "noise variance" if label == "noise" else label
            yield label, f"{path}.{name}", natural_value(module, name).detach().squeeze()


def _numbers(label: str, value: Tensor) -> Iterator[tuple[str, float]]:
    for index in np.ndindex(*value.shape):
        yield f"{label}{list(index) or ''}", value[index].item()
