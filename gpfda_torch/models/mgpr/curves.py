"""From lists with an entry for each output to curves whose inputs end in the output's index."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad

from gpfda_torch.inference.likelihood.model import Replicates
from gpfda_torch.models.common.arrays import as_array, as_inputs, check_columns, is_nested
from gpfda_torch.models.common.curves import Curves, as_curves
from gpfda_torch.models.common.labels import aligned_rows

ColumnNames = list[list[str] | None]  # of each output's inputs in the fit, if it had any


def one_per_output(name: str, values: Any, count: int | None = None) -> list[Any]:
    """`values`, if it is a list with an entry for each of `count` outputs."""
    if not isinstance(values, list | tuple):
        raise TypeError(
            f"{name} must be a list with an entry for each output, not a {type(values).__name__}."
        )
    if not values or len(values) != (count or len(values)):
        raise ValueError(
            f"{name} must have an entry for each of {count or 'one or more'} outputs, but has "
            f"{len(values)}."
        )
    return list(values)


def for_each_output(name: str, setting: Any, count: int) -> list[Any]:
    """A setting that is either a list with an entry for each output, or one value for all."""
    is_list = isinstance(setting, list | tuple)
    return one_per_output(name, setting, count) if is_list else [setting] * count


def as_rows(
    name: str, xs: Any, labels: ColumnNames, columns: int, device: torch.device
) -> tuple[Tensor, list[int]]:
    """The rows (x, j) of a list of new inputs, and how many each output has."""
    inputs = [
        torch.empty(0, columns, dtype=torch.float64, device=device)
        if x is None or (isinstance(x, list | tuple) and not x)
        else as_inputs(f"{name}[{j}]", x, columns, device, labels[j])
        for j, x in enumerate(one_per_output(name, xs, len(labels)))
    ]
    return stacked(inputs), [len(x) for x in inputs]


def given_curves(given: Any, labels: ColumnNames, columns: int, device: torch.device) -> Curves:
    """Check the new curves on which `MGPR.predict` is to condition."""
    if not isinstance(given, list | tuple) or len(given) != 2:
        raise TypeError("given must be a pair (xs_obs, ys_obs) of lists, like those of fit.")
    names = "xs_obs", "ys_obs"
    xs, ys = map(one_per_output, names, given, [len(labels)] * 2)
    for j, (x, own) in enumerate(zip(xs, labels, strict=True)):
        check_columns(f"xs_obs[{j}]", x, own)
    return joined(names, read_outputs(names, xs, ys, device), columns)


def stacked(inputs: Sequence[Tensor]) -> Tensor:
    """The inputs of the outputs, each (n_j, d), as rows (x, j)."""
    return torch.cat([_indexed(x, j) for j, x in enumerate(inputs)])


def read_outputs(
    names: tuple[str, str], xs: Sequence[Any], ys: Sequence[Any], device: torch.device
) -> list[Curves | None]:
    """Check each output's curves alone. None stands for an output that is left out."""
    outputs = []
    for j, (x, y) in enumerate(zip(xs, _paired(names[1], ys), strict=True)):
        try:
            outputs.append(_read(x, y, device))
        except ValueError as error:
            raise ValueError(f"With x = {names[0]}[{j}] and y = {names[1]}[{j}]: {error}") from None
    return outputs


def _paired(name: str, ys: Sequence[Any]) -> list[Any]:
    """The outputs with the rows of data frames, which are replicates, in one order."""
    frames = {f"{name}[{j}]": y for j, y in enumerate(ys) if isinstance(y, pd.DataFrame)}
    aligned = dict(zip(frames, aligned_rows(**frames), strict=True))
    for key, own in aligned.items():
        if len(own) < len(frames[key]):  # a curve would be dropped without a word
            raise ValueError(
                f"{key} has curves that another output lacks. Give every output the same rows, as "
                "with .reindex(), which marks the missing ones with NaN."
            )
    return [aligned.get(f"{name}[{j}]", y) for j, y in enumerate(ys)]


def _read(x: Any, y: Any, device: torch.device) -> Curves | None:
    if y is None:
        return None
    if is_nested(y):
        shape, parts = (len(y),), [as_array("y", curve) for curve in y]
    else:
        parts = [as_array("y", y)]
        shape = parts[0].shape[:-1]
    if len(shape) > 1 or not all(np.isnan(part).all() for part in parts):
        return as_curves(x, y, None, device)
    if shape or parts[0].size:
        return Curves([], [], shape)
    if x is not None and (size := len(np.atleast_1d(as_array("x", x)))):
        raise ValueError(f"x has {size} points, but y is empty.")
    return None


def joined(
    names: tuple[str, str], outputs: Sequence[Curves | None], columns: int | None = None
) -> Curves:
    """Put each curve's outputs end to end. Curves alike in all their inputs form a group."""
    present = {j: own for j, own in enumerate(outputs) if own is not None}
    counts = {j: int(np.prod(own.shape)) for j, own in present.items()}
    if len(set(counts.values())) > 1:
        found = ", ".join(f"{names[1]}[{j}] has {count}" for j, count in counts.items())
        raise ValueError(
            f"Every output needs the same number of curves, but {found}. Curves are rows, and NaN "
            "marks what was not observed."
        )
    # For each curve, the group and the row in it that hold each of its outputs.
    places: dict[int, list[tuple[int, Replicates, int]]] = defaultdict(list)
    for j, own in present.items():
        for data, curves in zip(own.groups, own.rows, strict=True):
            columns = columns or data.x.size(-1)
            if data.x.size(-1) != columns:
                raise ValueError(
                    f"{names[0]}[{j}] has {data.x.size(-1)} columns, but all outputs' inputs must "
                    f"have the same {columns}."
                )
            for row, curve in enumerate(curves):
                places[curve].append((j, data, row))
    alike = defaultdict(list)
    for curve in sorted(places):
        alike[tuple((j, data) for j, data, _ in places[curve])].append(curve)
    groups = []
    for design, curves in alike.items():
        x = torch.cat([_indexed(data.x, j) for j, data in design])
        y = [data.y[[places[c][k][2] for c in curves]] for k, (_, data) in enumerate(design)]
        groups.append(Replicates(x, torch.cat(y, dim=-1)))
    shape = max((own.shape for own in present.values()), default=())
    return Curves(groups, list(alike.values()), shape)


def _indexed(x: Tensor, output: int) -> Tensor:
    return pad(x, (0, 1), value=output)
