"""One level of an array as the table of dates by sites that the model takes, and back."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpfda_torch.eo.arrays.levels import Level
from gpfda_torch.eo.arrays.packing import MARKERS


@dataclass(frozen=True)
class Cube:
    """T dates, and the N sites that are observed somewhere or wanted.

    Both are sorted, so that a fit does not depend on how the array happened to be stored.
    """

    values: NDArray[np.floating]  # (T, N), NaN where not observed
    times: NDArray[np.float64]  # (T,)
    cycles: tuple[float, ...]
    sites: NDArray[np.float64]  # (N, 2)
    lonlat: bool
    wanted: NDArray[np.bool_]  # (N,)

    _shape: tuple[int, ...]  # of the array that the table came from: (T, *space)
    _cells: tuple[NDArray[np.intp], ...]  # the table's place in that array, flattened over space

    @classmethod
    def from_array(
        cls,
        values: NDArray[np.floating],
        times: NDArray[np.float64],
        cycles: tuple[float, ...],
        sites: NDArray[np.float64],
        lonlat: bool,
        wanted: NDArray[np.bool_] | None,
    ) -> "Cube":
        """From `values`, (T, *space), with `sites`, (*space, 2), and `wanted`, (*space)."""
        table, sites = values.reshape(len(times), -1), sites.reshape(-1, 2)
        seen = ~np.isnan(table).all(axis=0)
        wanted = seen if wanted is None else wanted.ravel()
        x, y = sites.T
        columns = np.lexsort((x % 360 if lonlat else x, y))
        columns = columns[(seen | wanted)[columns]]
        rows = np.argsort(times, kind="stable")
        cells = np.ix_(rows, columns)
        kept = table[cells], times[rows], cycles, sites[columns], lonlat, wanted[columns]
        return cls(*kept, _shape=values.shape, _cells=cells)

    @classmethod
    def from_level(cls, level: Level) -> "Cube":
        """Read all of `level` into memory."""
        values, space = read_values(np.asarray(level.values), level.data.attrs), level.space
        return cls.from_array(
            values, level.times, level.cycles, space.sites(), space.lonlat, level.wanted
        )

    @property
    def is_empty(self) -> bool:
        """Whether nothing is observed."""
        return bool(np.isnan(self.values).all())

    def to_array(self, table: NDArray, elsewhere: float | bool = np.nan) -> NDArray:
        """A (T, N) table as (T, *space), with `elsewhere` at the sites left out."""
        array = np.full(self._shape, elsewhere, dtype=table.dtype)
        array.reshape(len(self.times), -1)[self._cells] = table
        return array


def working_dtype(stored: np.dtype) -> np.dtype:
    """The type of the results: single precision stays single."""
    return np.dtype(np.float32 if stored.kind == "f" and stored.itemsize <= 4 else np.float64)


def read_values(stored: NDArray, attrs: Mapping[Any, Any]) -> NDArray[np.floating]:
    """The `stored` values as floats with NaN in the gaps. They are copied only if need be."""
    # An array that was read without decoding still marks its gaps with a number.
    marked = attrs.keys() & MARKERS
    values: NDArray = stored.astype(working_dtype(stored.dtype), order="C", copy=bool(marked))
    for name in marked:
        with suppress(ValueError):  # free text marks nothing
            markers = np.ravel(attrs[name])
            # Neighbouring 64-bit integers can be one float, so integers are compared as such.
            whole = stored.dtype.kind in "iu" and markers.dtype.kind in "iu"
            for marker in markers.tolist() if whole else markers.astype(values.dtype):
                values[(stored if whole else values) == marker] = np.nan

    if infinite := np.count_nonzero(np.isinf(values)):
        raise ValueError(
            f"The data have infinite values ({infinite} of them). "
            "Turn them into gaps with data.where(numpy.isfinite(data))."
        )
    return values
