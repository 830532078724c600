"""Directions, which are modelled as the two components of a unit vector."""

import math
import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

_NAME = re.compile(r"direction_of_\w+|\w+_direction|\w+_(from|to)_direction_\w+")
_UNIFORM_VARIANCE = math.pi**2 / 3


@dataclass(frozen=True)
class Circle:
    """Angles from `low` to `low + period`, whose components are taken about `origin`.

    >>> circle = Circle(360.0)
    >>> parts = [part.mean(keepdims=True) for part in circle.components(np.array([340.0, 10.0]))]
    >>> circle.direction(parts, [np.zeros(1)] * 2)[0].round()
    array([355.])
    """

    period: float
    low: float = 0.0
    origin: float = 0.0

    @classmethod
    def of(cls, attrs: Mapping[Any, Any]) -> "Circle | None":
        """That of a variable whose CF standard name is of a direction, or else None."""
        if not _NAME.fullmatch(str(attrs.get("standard_name", "")).strip()):
            return None
        units = str(attrs.get("units", "degree")).strip().lower()
        if units.startswith(("deg", "°", "arc_deg", "angular_deg")):
            return cls(360.0)
        return cls(math.tau) if units in ("rad", "radian", "radians") else None

    def fitted_to(self, values: NDArray) -> "Circle":
        """With the mean direction midway between the axes, so that north is nothing special."""
        x, y = (np.nanmean(part) for part in self.components(values))
        origin = self.origin + (math.atan2(y, x) / math.tau - 1 / 8) * self.period
        return replace(self.written_as(values), origin=origin)

    def written_as(self, values: NDArray) -> "Circle":
        """With the convention of `values`, from 0 or about 0, if they show it."""
        if (values > self.period * 0.500001).any():
            return replace(self, low=0.0)
        return replace(self, low=-self.period / 2) if (values < 0).any() else self

    def holds(self, value: float) -> bool:
        """Whether `value` is a direction in this convention."""
        return -1e-6 <= (value - self.low) / self.period <= 1 + 1e-6

    def radians(self, angles: NDArray) -> NDArray[np.float64]:
        return angles.astype(np.float64) * (math.tau / self.period)

    def components(self, values: NDArray) -> list[NDArray]:
        angles = self.radians(values) - self.origin * math.tau / self.period
        return [np.cos(angles), np.sin(angles)]

    def direction(
        self, means: Sequence[NDArray], stds: Sequence[NDArray]
    ) -> tuple[NDArray, NDArray]:
        """The mean and std of the angle, from those of the components."""
        angle = np.arctan2(means[1], means[0]) * self.period / math.tau + self.origin
        return self.wrapped(angle, self.low), self.std(np.hypot(*stds), np.hypot(*means))

    def std(self, spread: NDArray | float, length: NDArray | float = 1.0) -> NDArray:
        """That of a wrapped normal angle whose unit vector has this spread about its mean.

        The mean has the squared length exp(-σ²), and the rest of 1 is the squared spread.
        """
        variance = np.log1p(np.square(spread / np.clip(length, 1e-6, 1)))
        return np.sqrt(np.minimum(variance, _UNIFORM_VARIANCE)) * self.period / math.tau

    def wrapped(self, angles: NDArray, low: NDArray | float) -> NDArray:
        """The same directions, within one turn above `low`."""
        return (angles - low) % self.period + low


def warn_of_line(attrs: Mapping[Any, Any], plain: bool, name: str = "") -> None:
    """Warn if directions are to be filled as numbers. `plain` is without a transform or bounds."""
    if Circle.of(attrs) is not None:
        remedy = "Fit a new model to them" if plain else "Leave out the transform and the bounds"
        warnings.warn(
            f"{name}{': ' * bool(name)}"
            "The data are directions, but are filled as plain numbers, which is wrong wherever "
            f"they cross the end of their range. {remedy}, to fill them on the circle.",
            stacklevel=5,
        )
