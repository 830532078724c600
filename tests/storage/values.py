"""A value for each recipe, since the names of recipes and their arguments are in users' files."""

import datetime as dt
from collections import OrderedDict
from functools import partial

import numpy as np
import pandas as pd
import torch
from gpytorch.kernels import ArcKernel, RBFKernel
from torch import nn


def _comparable():
    ones, days = torch.ones(2), pd.date_range("2020-01-01", periods=2, tz="Europe/Paris")
    return [
        *(ones.expand(2, 2), nn.Parameter(ones), ones.shape, ones.device, ones.dtype),
        *(nn.ParameterList([ones]), nn.ParameterDict({"a": ones})),
        *(np.int8(3), np.dtype("f4"), np.ma.masked_less([1, 2], 2), np.array([None, "a"])),
        *(pd.RangeIndex(1, 7, 2), pd.MultiIndex.from_arrays([[1, 2], [3, 4]]), days),
        *(pd.Series([1, 4], dtype="category"), pd.DataFrame([[1.0, 2.0]], [5], [6, 7])),
        *(pd.NA, pd.NaT, pd.Interval(0, 1), pd.Period("2020-01", "M"), days[1], days[1] - days[0]),
        *(dt.datetime(2020, 1, 2, 3, tzinfo=dt.UTC), dt.date(2020, 1, 2), dt.timedelta(1, 2, 3)),
        *(b"ab", {1}, frozenset({2}), OrderedDict(a=1), range(1, 5), slice(2)),
        partial(torch.exp, ones, out=None),
    ]


def values():
    return {"plain": _comparable(), "method": ArcKernel(RBFKernel()).default_delta_func}


def compare_values(found):
    """Ones where what was `found` is as a new one. Both are printed by today's libraries."""
    same = [
        _text(old) == _text(new) for old, new in zip(found["plain"], _comparable(), strict=True)
    ]
    return np.array([*same, *found["method"](torch.zeros(2))], dtype=float)


def _text(value):
    # An index's frequency is not kept, and the unit of new dates depends on pandas's version.
    return str(list(value)) if isinstance(value, pd.DatetimeIndex) else repr(value)
