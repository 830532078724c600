"""What a quality flag or score says about the bias and the noise of a reading."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from gpfda_torch.cube.screen.mixture import log_odds_bad
from gpfda_torch.cube.screen.surroundings import Surroundings, some_cells

_FEWEST = 20  # readings of a class. Rarer ones form one group, which comes last
_MOST_LEVELS = 16  # distinct scores that are taken as classes
_LEAST_REFERENCE = 0.1  # of the commonest group's readings, for a group to be the best
# A group is as good as the best if its relative bias and misfit are within these.
_ALIKE_BIAS, _ALIKE_MISFIT = 0.2, 1.25
_NEGLIGIBLE = 0.3  # an effect's root mean square, over the error of a well-predicted reading
_ROUNDS = 40
_PRIOR_COUNT = 3.0  # pseudo-readings that shrink a small group's bias to zero


@dataclass(frozen=True)
class QualityModel:
    """G groups of readings. In each, a share is bad, with a bias relative to the reference."""

    levels: NDArray[np.float64]  # (G - 1,): the classes, or the edges between bins of a score
    binned: bool
    reference: NDArray[np.bool_]  # (G,): the groups that are taken as they are
    effects: NDArray[np.float64] | None = None  # (3, G): the share, and the bias's mean and std

    @classmethod
    def of(
        cls, surroundings: Surroundings, curves: Tensor, quality: Tensor, classes: bool
    ) -> "QualityModel":
        """Group standardised `curves`, and find those that agree best with their surroundings."""
        known = ~curves.isnan() & ~quality.isnan()
        levels, counts = np.unique(quality[known].cpu().numpy(), return_counts=True)
        binned = not classes and len(levels) > _MOST_LEVELS
        if binned:  # quantiles alone could leave all the few high scores in one bin with low ones
            sample = quality.flatten()[some_cells(known)].cpu().numpy()
            low, high = np.quantile(sample, [0.001, 0.999])
            even = np.linspace(low, high, 7)[1:-1]
            levels = np.unique([*np.quantile(sample, [0.25, 0.5, 0.75]), *even])
        else:
            levels = levels[counts >= _FEWEST]
        model = cls(levels, binned, np.ones(len(levels) + 1, dtype=bool))
        if not known.any():
            return model
        return replace(
            model,
            reference=_reference(
                surroundings, curves, model.groups(quality), known, len(levels) + 1
            ),
        )

    def groups(self, quality: Tensor) -> Tensor:
        """The group of each reading. It means nothing where the `quality` is NaN."""
        levels = quality.new_tensor(self.levels)
        group = torch.bucketize(quality.contiguous(), levels)
        if self.binned or not len(levels):
            return group
        return group.where(levels[group.clamp(max=len(levels) - 1)] == quality, len(levels))

    def covers(self, quality: Tensor) -> bool:
        """Whether most of these known values of `quality` are of the kind that was grouped."""
        is_new = self.groups(quality) == len(self.levels)
        return self.binned or 2 * int(is_new.sum()) <= len(quality)

    def marked(self, quality: Tensor) -> Tensor:
        """Which readings are outside the reference."""
        reference = torch.as_tensor(self.reference, device=quality.device)
        return ~reference[self.groups(quality)] & ~quality.isnan()

    def fitted_to(self, group: Tensor, error: Tensor, scale: Tensor) -> "QualityModel":
        """With the effects that EM finds in the marked readings' errors from kriging."""

        def total(values: Tensor) -> Tensor:
            return values.new_zeros(len(self.reference)).index_add_(0, group, values)

        counts, variance = total(torch.ones_like(error)), scale.square()
        # A group without readings is taken to be as bad as all the marked ones together.
        overall = (error.square() + variance).mean()
        doubt, spread = 0.2 + 0.8 * (error.abs() > 2 * scale), torch.full_like(counts, 1) * overall
        for _ in range(_ROUNDS):
            share = (total(doubt) + 1) / (counts + 1.1)
            weights = doubt / (variance + spread[group])
            mean = total(weights * error) / (total(weights) + _PRIOR_COUNT / overall)
            # A step of Fisher scoring for the variance.
            weights = weights / (variance + spread[group])
            squares = total(weights * ((error - mean[group]).square() - variance))
            spread = ((squares + 1 / overall) / (total(weights) + overall**-2)).clamp(min=0)
            odds = log_odds_bad(error, scale, mean[group], spread.sqrt()[group])
            doubt = torch.sigmoid(share.logit()[group] + odds)
        typical = variance[:: 1 + len(variance) // 20_000].quantile(0.25)
        matters = share * (mean.square() + spread) > _NEGLIGIBLE**2 * typical
        effects = torch.stack([share, mean.where(matters, 0), spread.where(matters, 0).sqrt()])
        return replace(self, effects=effects.cpu().numpy())

    def describe(self, texts: Mapping[float, str]) -> str:
        """The reference, and the effect on the other groups. Classes may have `texts` as names."""
        names = [texts.get(level, f"{level:.10g}") for level in self.levels]
        if self.binned:
            names = [f"up to {level:.3g}" for level in self.levels] + ["higher"]
        if self.effects is None or self.reference[: len(names)].all():
            return "no group of readings differs from the best"
        best = ", ".join(name for g, name in enumerate(names) if self.reference[g])
        others = [
            f"{name}: {_spell_effect(*self.effects[:, g])}"
            for g, name in enumerate(names)
            if not self.reference[g]
        ]
        return "; ".join(
            [f"best: {best or 'rare classes'}", *others[:8], *["..."] * (len(others) > 8)]
        )


def _spell_effect(share: float, bias: float, spread: float) -> str:
    if not bias and not spread:
        return "like the best"
    return f"{share:.0%} off by {bias:+.3g}" + f" ± {spread:.2g}" * bool(spread)


def _reference(
    surroundings: Surroundings, curves: Tensor, groups: Tensor, known: Tensor, count: int
) -> NDArray[np.bool_]:
    """The group that agrees best with its surroundings, and those that agree with it."""
    group = groups[known]
    sizes = group.bincount(minlength=count)

    def mean(values: Tensor) -> Tensor:
        return group.bincount(values[known].double(), minlength=count) / sizes.clamp(min=1)

    error, scale, _ = surroundings.residuals(curves, (~curves.isnan()).float())
    misfit = mean(error.abs())
    eligible = misfit.where(sizes >= _LEAST_REFERENCE * sizes.max(), torch.inf)
    # Of groups that agree about equally well, the commonest is the safest.
    best = sizes.where(eligible <= 1.1 * eligible.min(), 0).argmax()

    # A wide area that is all biased agrees with itself, so bias is measured from the best alone.
    error, scale, _ = surroundings.residuals(curves, (known & (groups == best)).float())
    z = (error / scale).clamp(-10, 10)
    bias, spread = mean(z), mean(z.square()).sqrt()
    alike = (bias - bias[best]).abs() <= _ALIKE_BIAS * spread
    alike &= misfit <= _ALIKE_MISFIT * misfit[best]
    return (alike & (sizes > 0)).cpu().numpy()
