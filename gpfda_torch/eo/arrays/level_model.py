"""The fitted model of one level, in the user's units."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from numpy.typing import NDArray

from gpfda_torch.cube.model import CubeModel
from gpfda_torch.eo.arrays.cube import Cube
from gpfda_torch.eo.arrays.repeats import Repeats
from gpfda_torch.eo.arrays.results import suffixes
from gpfda_torch.eo.arrays.transforms import Transform

_CELLS_AT_ONCE = 2**15


@dataclass(frozen=True)
class LevelModel:
    """A Gaussian model, or None for a level that had no observations, behind a transform."""

    model: CubeModel | None
    transform: Transform

    @classmethod
    def fit(
        cls,
        cube: Cube,
        transform: Transform,
        seed: int,
        device: str | torch.device | None,
        progress: bool | None,
        reusable: bool = True,
    ) -> "LevelModel":
        if cube.is_empty:
            return cls(None, transform)
        transform = transform.fitted_to(cube.values)
        model = CubeModel(seed=seed, device=device, progress=progress)
        merged = Repeats(cube.times, transform.forward(cube.values))
        model.fit(cube.sites, merged.times, merged.means, cube.lonlat, cube.cycles, reusable)
        return cls(model, transform)

    def on_dates(self, cube: Cube) -> "LevelModel":
        """With the mean and variance of each date estimated from `cube`."""
        if self.model is None or cube.is_empty:
            return replace(self, model=None)
        self.transform.check(cube.values)
        merged = Repeats(cube.times, self.transform.forward(cube.values))
        return replace(self, model=self.model.on_dates(cube.sites, merged.times, merged.means))

    def predict(self, cube: Cube, gaps: NDArray[np.bool_]) -> tuple[NDArray, NDArray]:
        """A measurement's mean and std on the model's scale, (T, N): at `gaps`, or else NaN."""
        if self.model is None or not gaps.any():
            nothing = np.broadcast_to(np.nan, gaps.shape)
            return nothing, nothing
        merged = Repeats(cube.times, self.transform.forward(cube.values))
        krige = partial(self.model.apply, cube.sites, merged.times, merged.means)
        return merged.predict(krige, gaps, self.model.noise_std_)

    def fill(self, cube: Cube) -> dict[str, NDArray]:
        """The variables of the result, each (T, *space), by the suffix of their names."""
        self.transform.check(cube.values)
        gaps = np.isnan(cube.values) & cube.wanted & (self.model is not None)
        tables = self._tables(cube.values, *self.predict(cube, gaps))
        arrays = {suffix: cube.to_array(tables.pop(suffix)) for suffix in list(tables)}
        return arrays | {"_filled": cube.to_array(gaps, elsewhere=False)}

    def summary(self) -> str:
        if self.model is None:
            return "Nothing was observed, so nothing is filled."
        if self.transform.is_identity:
            return self.model.summary()
        scale = "; the figures above are on that scale" * self.transform.log
        return f"{self.model.summary()}\n  {'transform':<12} {self.transform.describe()}{scale}"

    def _tables(self, values: NDArray, mean: NDArray, std: NDArray) -> dict[str, NDArray]:
        """`_in_units` for whole (T, N) tables, whose temporaries would take gigabytes at once."""
        names = [suffix for suffix in suffixes(self.transform) if suffix != "_filled"]
        tables = {suffix: np.empty(values.size, values.dtype) for suffix in names}
        flat = [table.reshape(-1) for table in (values, mean, std)]
        for start in range(0, values.size, _CELLS_AT_ONCE):
            cells = slice(start, start + _CELLS_AT_ONCE)
            for suffix, part in self._in_units(*(table[cells] for table in flat)).items():
                tables[suffix][cells] = part
        return {suffix: table.reshape(values.shape) for suffix, table in tables.items()}

    def _in_units(self, values: NDArray, mean: NDArray, std: NDArray) -> dict[str, NDArray]:
        """The numbers of the result, from the observed `values` and what `predict` gave."""
        transform, missing = self.transform, np.isnan(values)
        noise = np.nan if self.model is None else self.model.noise_std_
        mean = np.where(missing, mean, transform.forward(values)).astype(np.float64, copy=False)
        std = np.where(missing, std, np.float64(noise))
        values = np.where(missing, transform.inverse(mean).astype(values.dtype), values)
        numbers = {"": values, "_std": transform.std(mean, std)}
        if not transform.is_identity:
            lower, upper = transform.interval(mean, std)
            # Rounding must not leave an observation outside an interval of no width.
            inside = values.clip(transform.low, transform.high)
            numbers |= {"_lower": np.minimum(lower, inside), "_upper": np.maximum(upper, inside)}
        return numbers
