"""One level of an array as the table of dates by sites that the model takes, and back."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from gpfda_torch.eo.arrays.covariates import Predictor
from gpfda_torch.eo.arrays.levels import Level
from gpfda_torch.eo.arrays.markers import read_values

_SIDES: tuple[Literal["left", "right"], ...] = "left", "right"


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
    wanted: NDArray[np.bool_]  # (N,), or (T, N) in a tile of some of the dates
    layers: dict[str, NDArray[np.floating]]  # any "quality" and "error", (T, N), NaN if unknown
    classes: bool  # whether the quality holds classes
    covariates: dict[Predictor, NDArray[np.floating]]  # (T, N), (1, N) or (T, 1), in their units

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
        layers: Mapping[str, NDArray[np.floating]],
        classes: bool,
        covariates: Mapping[Predictor, NDArray],
    ) -> "Cube":
        """`values` and `layers` are (T, *space), `sites` is (*space, 2), and `wanted` (*space).

        The `covariates` are as `Level.covariate_values` gives them.
        """
        table, sites = values.reshape(len(times), -1), sites.reshape(-1, 2)
        seen = ~np.isnan(table).all(axis=0)
        wanted = (ever_observed(values, covariates) if wanted is None else wanted).ravel()
        x, y = sites.T
        columns = np.lexsort((x % 360 if lonlat else x, y))
        columns = columns[(seen | wanted)[columns]]
        rows = np.argsort(times, kind="stable")
        cells = np.ix_(rows, columns)
        kept = table[cells], times[rows], cycles, sites[columns], lonlat, wanted[columns]
        tables = {name: layer.reshape(table.shape)[cells] for name, layer in layers.items()}
        others, first = {}, np.zeros(1, np.intp)
        for predictor, stored in covariates.items():
            own = stored.reshape(len(stored), -1)
            at = (rows if len(own) > 1 else first), (columns if predictor.spatial else first)
            others[predictor] = predictor.read(own[np.ix_(*at)])
        return cls(*kept, tables, classes, others, _shape=values.shape, _cells=cells)

    @classmethod
    def from_level(cls, level: Level) -> "Cube":
        """Read all of `level` into memory."""
        values = read_values(np.asarray(level.values), level.markers)
        where = level.space.sites(), level.space.lonlat, level.wanted
        layers = {name: np.asarray(layer) for name, layer in level.layer_values().items()}
        covariates = {p: np.asarray(array) for p, array in level.covariate_values().items()}
        known = layers, level.classes, covariates
        return cls.from_array(values, level.times, level.cycles, *where, *known)

    @property
    def is_empty(self) -> bool:
        """Whether nothing is observed."""
        return bool(np.isnan(self.values).all())

    def to_array(self, table: NDArray, elsewhere: float | bool = np.nan) -> NDArray:
        """A (..., T, N) table as (..., T, *space), with `elsewhere` at the sites left out."""
        array = np.full((*table.shape[:-2], *self._shape), elsewhere, dtype=table.dtype)
        array.reshape(*table.shape[:-1], -1)[..., self._cells[0], self._cells[1]] = table
        return array

    def on_times(self, times: NDArray, *tables: NDArray) -> tuple["Cube", list[NDArray]]:
        """The same sites on other `times`, in their order, and some (T, N) `tables` with them.

        A new time has only gaps, and one that is repeated has each site's first reading.
        """
        first, end = (np.searchsorted(self.times, times, side)[:, None] for side in _SIDES)
        rows, sites = first.clip(max=len(self.times) - 1), np.arange(len(self.sites))
        for lag in range(1, int((end - first).max())):
            rows = np.where(
                np.isnan(self.values[rows, sites]) & (first + lag < end), first + lag, rows
            )

        def moved(table: NDArray) -> NDArray:
            return np.where(first < end, table[rows, sites], table.dtype != bool and np.nan)

        cube = replace(
            self,
            values=moved(self.values),
            times=times,
            layers={name: moved(layer) for name, layer in self.layers.items()},
            covariates={},
            _shape=(len(times), *self._shape[1:]),
            _cells=(np.arange(len(times))[:, None], self._cells[1]),
        )
        return cube, list(map(moved, tables))


def ever_observed(values: NDArray, covariates: Mapping[Predictor, NDArray]) -> NDArray[np.bool_]:
    """The sites, (*space), at which these `values` or another filled variable has a reading."""
    seen = ~np.isnan(values).all(axis=0)
    for predictor, stored in covariates.items():
        if predictor.same_level:
            seen = seen | ~np.isnan(predictor.read(stored)).all(axis=0).reshape(seen.shape)
    return np.asarray(seen)
