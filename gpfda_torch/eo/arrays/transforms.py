"""Skewed and bounded variables: between the user's units and those of a Gaussian model."""

import math
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri

Bounds: TypeAlias = tuple[float | None, float | None] | None
TransformName: TypeAlias = Literal["log"] | None

_Z_95 = float(ndtri(0.975))
_FAR = 12.0  # standard deviations, beyond which a normal distribution has no mass that counts
_NEARLY_LINEAR = 1e-4  # a std of the logarithm, below which its exact moments cancel
_ROUNDING = 1e-6  # unpacking can leave a value on a bound beyond it by this share


@dataclass(frozen=True)
class Transform:
    """y = clip(z, low, high) for a Gaussian z, or y = clip(exp(z) - offset, low, high) with `log`.

    Clipping leaves a mass on each bound, as dry days and open water do.

    >>> Transform.from_options(None, (0, 1)).interval(np.array(0.9), np.array(0.1))
    (np.float64(0.70...), np.float64(1.0))
    """

    log: bool = False
    low: float = -math.inf
    high: float = math.inf
    offset: float = 0.0

    @classmethod
    def from_options(cls, transform: TransformName, bounds: Bounds) -> "Transform":
        """Check the user's options."""
        if transform is not None and not (isinstance(transform, str) and transform == "log"):
            raise ValueError(f'The transform {transform!r} is unknown. Pass "log" or None.')
        try:
            first, second = (None, None) if bounds is None else bounds
            low = -math.inf if first is None else float(first)
            high = math.inf if second is None else float(second)
        except (TypeError, ValueError):
            low = high = math.nan
        if isinstance(bounds, str) or not low < high:
            raise ValueError(
                f"The bounds must be (low, high) with low < high, not {bounds!r}. "
                "Either may be None, as in (0, None)."
            )
        if transform and (high <= 0 or -math.inf < low < 0):
            raise ValueError(
                f"The bounds {bounds!r} ask for values that have no logarithm. "
                "Make them 0 or more, or drop the transform."
            )
        return cls(transform == "log", low, high)

    @property
    def is_identity(self) -> bool:
        return not self.log and self.low == -math.inf and self.high == math.inf

    def fitted_to(self, values: NDArray) -> "Transform":
        """With the offset that lets zeros through a logarithm, if the lower bound admits them.

        It is a quantile of the positive values, so it scales with their unit: the least of them
        if there are no zeros, rising to their median as zeros become half of the data. A smaller
        one would make the step from zero to a trace the largest feature of the data.
        An offset that has been found is kept.
        """
        if self.offset or not (self.log and self.low == 0):
            return self
        positive = values[values > 0].astype(np.float64)
        zeros = 1 - positive.size / np.count_nonzero(~np.isnan(values))
        offset = np.quantile(positive, min(zeros, 0.5)) if positive.size else 1.0
        return replace(self, offset=float(offset))

    def check(self, values: NDArray) -> None:
        """Refuse observations that this transform cannot produce."""
        if self.is_identity:
            return
        low, high = self.low - _ROUNDING * abs(self.low), self.high + _ROUNDING * abs(self.high)
        if (outside := values[(values < low) | (values > high)]).size:
            raise ValueError(
                f"The data have values outside the bounds ({self.low:g}, {self.high:g}): "
                f"{outside.size:,} of them, such as {outside[0]:.7g}. Widen the bounds, move the "
                "values onto them with data.clip, or make them gaps with data.where."
            )
        if self.log and self.low < 0 and (outside := values[values <= 0]).size:
            raise ValueError(
                f"The log transform needs positive values, but {outside.size:,} are not, such as "
                f"{outside.min():g}. If zero is a real value, as for rain, add bounds=(0, None). "
                "Otherwise make them gaps with data.where(data > 0)."
            )

    def forward(self, values: NDArray) -> NDArray:
        """Checked observations on the model's scale."""
        return np.log(values.astype(np.float64) + self.offset) if self.log else values

    def scaled_bounds(self, dtype: np.dtype) -> tuple[float, float]:
        """What `forward` makes of readings of this type that lie on the bounds."""
        with np.errstate(divide="ignore", over="ignore"):
            ends = np.array([max(self.low, 0) if self.log else self.low, self.high], dtype)
            low, high = self.forward(ends).tolist()
        return low, high

    def inverse(self, z: NDArray) -> NDArray:
        """Values in the user's units. It keeps order, so it maps quantiles to quantiles."""
        if not self.log:
            return np.clip(z, self.low, self.high)
        values = np.exp(z) - self.offset
        if self.offset:  # exp(log(offset)) need not be the offset to the last bit
            values = np.where(values < 1e-12 * self.offset, 0.0, values)
        return np.clip(values, self.low, self.high)

    def interval(self, mean: NDArray, std: NDArray) -> tuple[NDArray, NDArray]:
        """The 2.5% and 97.5% quantiles of y, for z ~ N(mean, std²)."""
        return self.inverse(mean - _Z_95 * std), self.inverse(mean + _Z_95 * std)

    def std(self, mean: NDArray, std: NDArray) -> NDArray:
        """The standard deviation of y, for z ~ N(mean, std²)."""
        if self.is_identity:
            return std
        ends = np.array([self.low, self.high])
        with np.errstate(divide="ignore"):
            low, high = np.log((ends + self.offset).clip(min=0)) if self.log else ends
        s = np.where(std == 0, 1.0, std)
        reach = _FAR + 2 * s * self.log  # the second moment of exp(s u) gathers around u = 2 s
        a, b = (np.clip((end - mean) / s, -_FAR, reach) for end in (low, high))
        # The formulas with clipping are slow, and most values are out of both bounds' reach.
        near = (a > -_FAR) | (b < reach)
        curved = near & (std >= _NEARLY_LINEAR) & self.log
        linear = near & ~curved
        spread = np.exp(std**2 / 2) * np.sqrt(np.expm1(std**2)) if self.log else std.copy()
        spread[linear] = std[linear] * _clipped_normal_std(a[linear], b[linear])
        spread[curved] = _clipped_exp_std(a[curved], b[curved], s[curved])
        return np.exp(mean) * spread if self.log else spread

    def describe(self) -> str:
        parts = [f"log(value + {self.offset:.3g})" if self.offset else "log"] * self.log
        if math.isfinite(self.low) or math.isfinite(self.high):
            parts.append(f"bounds ({self.low:g}, {self.high:g})")
        return ", ".join(parts)


def _clipped_normal_std(a: NDArray, b: NDArray) -> NDArray:
    """The std of clip(u, a, b), for a standard normal u."""
    # Moments about the median, so that nothing cancels when nearly all the mass is on a bound.
    median = np.clip(0, a, b)
    below, above, between = ndtr(a), ndtr(-b), _mass(a, b)
    at_a, at_b = (np.exp(-(end**2) / 2) / math.sqrt(2 * math.pi) for end in (a, b))
    first = (a - median) * below + (b - median) * above + at_a - at_b - median * between
    second = (a - median) ** 2 * below + (b - median) ** 2 * above + (1 + median**2) * between
    second += (a - 2 * median) * at_a - (b - 2 * median) * at_b
    return np.sqrt((second - first**2).clip(min=0))


def _clipped_exp_std(a: NDArray, b: NDArray, s: NDArray) -> NDArray:
    """The std of exp(s clip(u, a, b)), for a standard normal u."""
    median = np.exp(s * np.clip(0, a, b))
    below, above = ndtr(a), ndtr(-b)
    to_a, to_b = np.exp(s * a) - median, np.exp(s * b) - median
    m0, m1, m2 = (np.exp((k * s) ** 2 / 2) * _mass(a - k * s, b - k * s) for k in range(3))
    first = to_a * below + to_b * above + m1 - median * m0
    second = to_a**2 * below + to_b * (to_b * above) + m2 - 2 * median * m1 + median**2 * m0
    return np.sqrt((second - first**2).clip(min=0))


def _mass(a: NDArray, b: NDArray) -> NDArray:
    """P(a < u < b), from whichever tail keeps its digits."""
    side = np.where(a > 0, -1.0, 1.0)
    return side * (ndtr(side * b) - ndtr(side * a))
