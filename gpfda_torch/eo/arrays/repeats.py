"""Images that share a time, which the model takes as one."""

import numpy as np
from numpy.typing import NDArray


class Repeats:
    """The (T, N) `values` at increasing `times`, with the readings of each cell averaged.

    Attributes:
        times: The U distinct times.
        means: (U, N), NaN where no image of that time has a reading.
        any: Whether any time is repeated.
    """

    def __init__(self, times: NDArray[np.float64], values: NDArray[np.floating]) -> None:
        self.times, self._firsts, self._rows = np.unique(
            times, return_index=True, return_inverse=True
        )
        self._values, self.any = values, len(self.times) < len(times)
        self.means = self.average(values)

    def average(self, table: NDArray) -> NDArray:
        """The mean of a (T, N) table over each cell's readings, (U, N)."""
        if not self.any:
            return table
        known = ~np.isnan(self._values) & ~np.isnan(table)
        counts, common = self._total(known), self.common(table)
        means = self._total(np.where(known, table, 0)) / np.where(counts, counts, np.nan)
        return np.where(np.isnan(common), means, common)  # rounding must not move one off a bound

    def common(self, table: NDArray) -> NDArray:
        """The entry of a (T, N) table that a cell's readings share, or NaN if they differ."""
        if not self.any:
            return table
        table = np.where(np.isnan(self._values), np.nan, table)
        least, greatest = (end.reduceat(table, self._firsts) for end in (np.fmin, np.fmax))
        return np.where(least == greatest, least, np.nan)

    def error_of_means(self, error: NDArray) -> NDArray:
        """The std of `means`, from that of each reading."""
        if not self.any:
            return error
        return np.sqrt(self.average(error**2) / self._total(~np.isnan(self._values)).clip(min=1))

    def of_readings(self, flags: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """The (U, N) `flags` of the cells, as (T, N) flags of their readings."""
        return flags[self._rows] & ~np.isnan(self._values)

    def std_of_repeat(
        self, seen: NDArray[np.bool_], noise_std: float, excess: NDArray | None
    ) -> NDArray:
        """How far one more reading lies from the mean of the k in each `seen` cell, (U, N).

        Its variance is σ² (1 + 1/k), plus their `excess`.
        """
        counts = self._total(~np.isnan(self._values)) * seen
        # The model sees only the means, so it cannot know how far the repeats disagree.
        squares = np.nansum((self._values - self.means[self._rows])[seen[self._rows]] ** 2)
        variance = max(noise_std**2, squares / max((counts - seen).sum(), 1))
        return np.sqrt(variance * (1 + 1 / counts.clip(min=1)) + (0 if excess is None else excess))

    def _total(self, table: NDArray) -> NDArray[np.float64]:
        return np.add.reduceat(table, self._firsts, dtype=np.float64)
