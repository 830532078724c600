"""The fitted model of one level, in the user's units."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from numpy.typing import NDArray

from gpfda_torch.eo.cube import Cube
from gpfda_torch.eo.repeats import Repeats
from gpfda_torch.eo.results import suffixes
from gpfda_torch.eo.transforms import Transform
from gpfda_torch.models.cube import CubeModel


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
    ) -> "LevelModel":
        if cube.is_empty:
            return cls(None, transform)
        transform = transform.fitted_to(cube.values)
        model = CubeModel(seed=seed, device=device, progress=progress)
        merged = Repeats(cube.times, transform.forward(cube.values))
        model.fit(cube.sites, merged.times, merged.means, cube.lonlat, cube.cycles)
        return cls(model, transform)

    def on_dates(self, cube: Cube) -> "LevelModel":
        """With the mean and variance of each date estimated from `cube`."""
        if self.model is None or cube.is_empty:
            return replace(self, model=None)
        self.transform.check(cube.values)
        merged = Repeats(cube.times, self.transform.forward(cube.values))
        return replace(self, model=self.model.on_dates(cube.sites, merged.times, merged.means))

    def predict(self, cube: Cube, gaps: NDArray[np.bool_]) -> tuple[NDArray, NDArray]:
        """A measurement's mean and std on the model's scale, (T, N). NaN in other gaps."""
        values = self.transform.forward(cube.values)
        noise = np.nan if self.model is None else self.model.noise_std_
        mean = std = np.array(np.nan)
        if self.model is not None and gaps.any():
            merged = Repeats(cube.times, values)
            krige = partial(self.model.apply, cube.sites, merged.times, merged.means)
            mean, std = merged.predict(krige, gaps, noise)
        missing = np.isnan(values)
        return np.where(missing, mean, values), np.where(missing, std, noise)

    def fill(self, cube: Cube) -> dict[str, NDArray]:
        """The variables of the result, each (T, *space), by the suffix of their names."""
        transform, observed = self.transform, ~np.isnan(cube.values)
        transform.check(cube.values)
        gaps = ~observed & cube.wanted & (self.model is not None)
        mean, std = self.predict(cube, gaps)
        dtype = cube.values.dtype
        values = np.where(observed, cube.values, transform.inverse(mean).astype(dtype))
        tables = {"": values, "_std": transform.std(mean, std).astype(dtype), "_filled": gaps}
        if not transform.is_identity:
            lower, upper = (limit.astype(dtype) for limit in transform.interval(mean, std))
            # Rounding must not leave an observation outside an interval of no width.
            inside = values.clip(transform.low, transform.high)
            tables |= {"_lower": np.minimum(lower, inside), "_upper": np.maximum(upper, inside)}
        return {
            suffix: cube.to_block(tables[suffix], False if suffix == "_filled" else np.nan)
            for suffix in suffixes(transform)
        }

    def summary(self) -> str:
        if self.model is None:
            return "Nothing was observed, so nothing is filled."
        if self.transform.is_identity:
            return self.model.summary()
        scale = "; the figures above are on that scale" * self.transform.log
        return f"{self.model.summary()}\n  {'transform':<12} {self.transform.describe()}{scale}"
