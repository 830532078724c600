"""Student-t noise as a mixture of normals, whose variances are the squared scale over a gamma."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from gpfda_torch.inference.likelihood.model import GPModel, Replicates
from gpfda_torch.models.common.prediction import Prediction
from gpfda_torch.support.checks import checked_level

FEWEST_DF, MOST_DF = 2.1, 50.0
FURTHEST = 1e7  # in scales: the mixture reaches a residual of this size

_NODES = 161
_LEAST_LOG, _MOST_LOG = -36.0, 4.0  # of the gamma variable
_SHARES = 513  # at which quantiles are tabulated
_BISECTIONS = 40


def checked_tails(noise: Any, df: Any, variance: Any) -> bool:
    """Whether the settings ask for Student-t noise."""
    if not isinstance(noise, str) or noise not in ("gaussian", "student_t"):
        raise ValueError(
            f'noise must be "gaussian" or "student_t", not {noise!r}. To fix its size, use '
            "noise_variance."
        )
    if df is not None and noise == "gaussian":
        raise ValueError('noise_df needs noise="student_t".')
    if df is not None and not (isinstance(df, Real) and 2 < float(df) <= MOST_DF):
        raise ValueError(
            f"noise_df must be above 2, for the noise to have a variance, and at most "
            f'{MOST_DF:g}, beyond which noise="gaussian" will do, not {df!r}.'
        )
    if noise == "student_t" and isinstance(variance, Real) and variance == 0:
        raise ValueError('noise="student_t" needs some noise, but noise_variance is zero.')
    return noise == "student_t"


def mixture(variance: Tensor, df: Tensor) -> tuple[Tensor, Tensor]:
    """The variances and log weights of normals that add up to a t with this `variance`.

    It is the trapezoid rule in the logarithm of the gamma variable, which converges geometrically.
    """
    logs = torch.linspace(_LEAST_LOG, _MOST_LOG, _NODES, dtype=df.dtype, device=df.device)
    return variance * (1 - 2 / df) / logs.exp(), (df / 2 * (logs - logs.exp())).log_softmax(0)


def log_terms(residuals: Tensor, blur: Tensor, variance: Tensor, df: Tensor) -> tuple[Tensor, ...]:
    """The log density of t noise plus N(0, `blur`), term by term, and the terms' precisions."""
    variances, log_weights = mixture(variance, df)
    precisions = 1 / (blur[:, None] + variances)
    squares = residuals[:, None].square() * precisions
    return log_weights + ((precisions / (2 * math.pi)).log() - squares) / 2, precisions


class HeavyTailedModel(GPModel):
    """A model whose likelihood holds the variance of t noise with `df` degrees of freedom.

    Its data are Gaussian stand-ins for the observations, each with its own `known_noise`.
    """

    df: Tensor

    def __init__(self, gaussian: GPModel, df: float | None) -> None:
        super().__init__(gaussian.mean_module, gaussian.covar_module, gaussian.likelihood)
        raw = self.likelihood.raw_noise
        self.register_buffer("df", raw.new_tensor(math.nan if df is None else df))

    @property
    def scale(self) -> Tensor:
        """The t distribution's scale."""
        return (self.likelihood.noise.detach()[0] * (1 - 2 / self.df)).sqrt()

    def noise(self, data: Replicates) -> Tensor:
        return super().noise(data) if data.known_noise is None else data.known_noise


@dataclass(frozen=True, eq=False)
class HeavyTailedPrediction(Prediction):
    """A prediction of measurements: a Gaussian plus t noise with this variance and `df`."""

    noise_variance: float
    df: float

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """The lower and upper ends of the central interval that has this probability."""
        is_tensor = isinstance(self.std, Tensor)
        std = self.std.double() if is_tensor else torch.tensor(self.std, device="cpu")
        table = _multiples(checked_level(level), std.new_tensor(self.df))
        place = (self.noise_variance / std.square()).clamp(max=1) * (_SHARES - 1)
        below = place.long().clamp(max=_SHARES - 2)
        half = std * torch.lerp(table[below], table[below + 1], place - below)
        half_width = half.to(self.std) if is_tensor else half.numpy()
        return self.mean - half_width, self.mean + half_width


def _multiples(level: float, df: Tensor) -> Tensor:
    """Half the interval over the standard deviation, as the noise's share goes from 0 to 1."""
    shares = torch.linspace(0, 1, _SHARES, dtype=df.dtype, device=df.device)[:, None]
    variances, log_weights = mixture(shares, df)
    spreads, weights = (2 * (1 - shares + variances)).sqrt(), log_weights.exp()
    low, high = torch.zeros_like(shares), torch.full_like(shares, (1 - level) ** -0.5)  # Chebyshev
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        is_short = ((middle / spreads).erf() @ weights < level)[:, None]
        low, high = middle.where(is_short, low), high.where(is_short, middle)
    return high[:, 0]
