"""Tensors, tables, dates and the like, stored as the arguments that make them again.

So a file depends only on what the libraries that own these types have made public.
"""

import datetime as dt
import math
from collections import OrderedDict
from collections.abc import Callable
from functools import partial
from types import MethodType
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from torch import Tensor

from gpfda_torch.storage.names import method_of
from gpfda_torch.support.defaults import Default, DefaultCount

_DTYPES = {str(value): value for value in vars(torch).values() if isinstance(value, torch.dtype)}
# A view keeps the strides of the tensor that it was cut from, so its own values do not bound them.
_MOST_ELEMENTS = 2**38


class Recipe(NamedTuple):
    """How to store a `kind`: ``make(**describe(value))`` equals ``value``."""

    kind: Any
    describe: Callable[[Any], dict[str, Any]]
    make: Callable[..., Any]


def recipe_for(value: Any) -> str | None:
    """The name of the first recipe that fits `value`."""
    return next((name for name, own in RECIPES.items() if isinstance(value, own.kind)), None)


def _attributes(*names: str) -> Callable[[Any], dict[str, Any]]:
    return lambda value: {name: getattr(value, name) for name in names}


def _collection(kind: Any, items: Callable[[Any], Any] = list) -> Recipe:
    def make(items: Any) -> Any:
        if not isinstance(items, list | dict):  # bytes would take a number for a length
            raise ValueError(f"the items of a {kind.__name__} record are not a list")
        return kind(items)

    return Recipe(kind, lambda value: {"items": items(value)}, make)


def _describe_tensor(tensor: Tensor) -> dict[str, Any]:
    if tensor.layout != torch.strided or tensor.is_meta or torch.nn.parameter.is_lazy(tensor):
        raise ValueError("a tensor that is sparse or has no values")
    # An expanded axis is stored once. Strides are kept because they decide the order of sums, and
    # so the last digit of a prediction.
    values = tensor.detach()[tuple(slice(None if step else 1) for step in tensor.stride())]
    return {
        "values": (values.float() if values.dtype == torch.bfloat16 else values).numpy(force=True),
        "dtype": str(tensor.dtype),
        "shape": list(tensor.shape),
        "strides": list(tensor.stride()),
        "requires_grad": tensor.is_leaf and tensor.requires_grad,
    }


def _tensor(
    values: NDArray, dtype: str, shape: list[int], strides: list[int], requires_grad: bool
) -> Tensor:
    span = sum((size - 1) * step for size, step in zip(values.shape, strides, strict=True))
    if max(span, math.prod(shape)) > _MOST_ELEMENTS:
        raise ValueError(f"a tensor of shape {shape} and strides {strides} is impossibly large")
    tensor = torch.empty_strided(values.shape, strides, dtype=_DTYPES[dtype])
    tensor.copy_(torch.from_numpy(values))
    return tensor.expand(shape).detach().requires_grad_(requires_grad)


def _parameter(**state: Any) -> Tensor:
    return torch.nn.Parameter(_tensor(**state), state["requires_grad"])


def _objects(items: list[Any], shape: list[int]) -> NDArray:
    return np.fromiter(items, dtype=object, count=len(items)).reshape(shape)


def _describe_column(column: pd.Index | pd.Series) -> dict[str, Any]:
    dtype: Any = column.dtype
    if isinstance(dtype, np.dtype):
        return {"values": column.to_numpy(), "dtype": dtype}
    is_described = isinstance(dtype, pd.CategoricalDtype | pd.DatetimeTZDtype)
    return {"values": column.to_numpy(object), "dtype": dtype if is_described else str(dtype)}


def _index(values: NDArray, dtype: Any, name: Any) -> pd.Index:
    return pd.Index(values, dtype=dtype, name=name, tupleize_cols=False)


def _describe_table(table: pd.DataFrame) -> dict[str, Any]:
    values = [column.reset_index(drop=True) for _, column in table.items()]
    return {"values": values, "index": table.index, "columns": table.columns}


def _table(values: list[pd.Series], index: pd.Index, columns: pd.Index) -> pd.DataFrame:
    table = pd.DataFrame(dict(enumerate(values)), index=range(len(index)))
    return table.set_axis(index).set_axis(columns, axis=1)


def _describe_method(method: MethodType) -> dict[str, Any]:
    method_of(method.__self__, method.__name__)  # Refuse now what could not be loaded.
    return {"owner": method.__self__, "name": method.__name__}


_DAY = ("year", "month", "day")
_MOMENT = (*_DAY, "hour", "minute", "second", "microsecond", "tzinfo", "fold")

# A subclass comes before its base. The names are part of the format.
RECIPES = {
    "parameter": Recipe(torch.nn.Parameter, _describe_tensor, _parameter),
    "tensor": Recipe(Tensor, _describe_tensor, _tensor),
    "shape": _collection(torch.Size),
    "device": Recipe(torch.device, lambda d: {"name": str(d)}, lambda name: torch.device(name)),
    "tensor_dtype": Recipe(torch.dtype, lambda d: {"name": str(d)}, lambda name: _DTYPES[name]),
    "parameter_list": _collection(torch.nn.ParameterList),
    "parameter_dict": _collection(torch.nn.ParameterDict, lambda own: list(own.items())),
    "scalar": Recipe(np.generic, lambda x: {"value": np.asarray(x)}, lambda value: value[()]),
    "array_dtype": Recipe(np.dtype, lambda d: {"name": d.str}, lambda name: np.dtype(name)),
    "masked_array": Recipe(np.ma.MaskedArray, _attributes("data", "mask"), np.ma.MaskedArray),
    "objects": Recipe(
        np.ndarray, lambda a: {"items": a.ravel().tolist(), "shape": list(a.shape)}, _objects
    ),
    "range_index": Recipe(
        pd.RangeIndex, _attributes("start", "stop", "step", "name"), pd.RangeIndex
    ),
    "multi_index": Recipe(
        pd.MultiIndex,
        lambda index: {"arrays": [index.get_level_values(k) for k in range(index.nlevels)]},
        pd.MultiIndex.from_arrays,
    ),
    "index": Recipe(pd.Index, lambda own: _describe_column(own) | {"name": own.name}, _index),
    "series": Recipe(
        pd.Series,
        lambda own: _describe_column(own) | {"index": own.index, "name": own.name},
        lambda values, dtype, index, name: pd.Series(values, index, dtype, name),
    ),
    "table": Recipe(pd.DataFrame, _describe_table, _table),
    "categories": Recipe(
        pd.CategoricalDtype, _attributes("categories", "ordered"), pd.CategoricalDtype
    ),
    "zoned_dtype": Recipe(pd.DatetimeTZDtype, _attributes("unit", "tz"), pd.DatetimeTZDtype),
    "missing": Recipe(type(pd.NA), _attributes(), lambda: pd.NA),
    "missing_time": Recipe(type(pd.NaT), _attributes(), lambda: pd.NaT),
    "interval": Recipe(pd.Interval, _attributes("left", "right", "closed"), pd.Interval),
    "period": Recipe(pd.Period, lambda p: {"ordinal": p.ordinal, "freq": p.freqstr}, pd.Period),
    "timestamp": Recipe(
        pd.Timestamp,
        lambda time: {"utc": time.to_datetime64(), "zone": time.tz},
        lambda utc, zone: pd.Timestamp(utc, tz="UTC").tz_convert(zone),
    ),
    "duration": Recipe(pd.Timedelta, lambda own: {"value": own.to_timedelta64()}, pd.Timedelta),
    "datetime": Recipe(dt.datetime, _attributes(*_MOMENT), dt.datetime),
    "date": Recipe(dt.date, _attributes(*_DAY), dt.date),
    "timedelta": Recipe(dt.timedelta, _attributes("days", "seconds", "microseconds"), dt.timedelta),
    "utc_offset": Recipe(dt.timezone, lambda zone: {"offset": zone.utcoffset(None)}, dt.timezone),
    "time_zone": Recipe(ZoneInfo, _attributes("key"), ZoneInfo),
    "default_setting": Recipe(Default, lambda own: {"text": str(own)}, lambda text: Default(text)),
    "default_count": Recipe(
        DefaultCount, lambda own: {"count": int(own)}, lambda count: DefaultCount(count)
    ),
    "bytes": _collection(bytes),
    "set": _collection(set),
    "frozenset": _collection(frozenset),
    "ordered_dict": _collection(OrderedDict, dict),
    "range": Recipe(
        range,
        _attributes("start", "stop", "step"),
        lambda start, stop, step: range(start, stop, step),
    ),
    "slice": Recipe(
        slice,
        _attributes("start", "stop", "step"),
        lambda start, stop, step: slice(start, stop, step),
    ),
    "partial": Recipe(
        partial,
        _attributes("func", "args", "keywords"),
        lambda func, args, keywords: partial(func, *args, **keywords),
    ),
    "method": Recipe(MethodType, _describe_method, method_of),
}
