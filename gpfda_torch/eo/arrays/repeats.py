"""Images that share a time, which the model takes as one."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray


class Repeats:
    """The (T, N) `values` at increasing `times`, with the readings of each cell averaged.

    Attributes:
        times: The U distinct times.
        means: (U, N), NaN where no image of that time has a reading.
    """

    def __init__(self, times: NDArray[np.float64], values: NDArray[np.floating]) -> None:
        self.times, self._firsts, self._rows = np.unique(
            times, return_index=True, return_inverse=True
        )
        self._values = self.means = values
        if len(self.times) < len(times):
            self._counts = self._total(~np.isnan(values))
            sums = self._total(np.nan_to_num(values))
            self.means = sums / np.where(self._counts, self._counts, np.nan)

    def predict(
        self,
        krige: Callable[[NDArray[np.bool_]], tuple[NDArray, NDArray]],
        gaps: NDArray[np.bool_],
        noise_std: float,
    ) -> tuple[NDArray, NDArray]:
        """A measurement's mean and std at the `gaps`, (T, N). `krige` does the same for (U, N).

        A gap with k readings in other images takes their mean, and the variance σ² (1 + 1/k).
        """
        if self.means is self._values:
            return krige(gaps)
        seen = self._counts > 0
        mean, std = krige((self._total(gaps) > 0) & ~seen)
        # The model sees only the means, so it cannot know how far the repeats disagree.
        squares = np.nansum((self._values - self.means[self._rows]) ** 2)
        variance = max(noise_std**2, squares / max((self._counts - seen).sum(), 1))
        beside = np.sqrt(variance * (1 + 1 / self._counts.clip(min=1)))
        mean, std = np.where(seen, self.means, mean), np.where(seen, beside, std)
        return np.where(gaps, mean[self._rows], np.nan), np.where(gaps, std[self._rows], np.nan)

    def _total(self, table: NDArray) -> NDArray[np.float64]:
        return np.add.reduceat(table, self._firsts, dtype=np.float64)
