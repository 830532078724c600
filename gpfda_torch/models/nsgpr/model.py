"""From the stationary fit to splines with penalties that suit the data."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from gpfda_torch.inference.likelihood.model import GPModel, Replicates
from gpfda_torch.inference.optim.minimise import minimise
from gpfda_torch.inference.starting import Start
from gpfda_torch.inference.training import (
    NOISE_FLOOR,
    Search,
    SelfStartingModel,
    exact_loss,
    rough_fit,
)
from gpfda_torch.kernels import NonstationaryKernel
from gpfda_torch.models.nsgpr import smoothing
from gpfda_torch.models.nsgpr.family import Family
from gpfda_torch.models.nsgpr.limits import limit
from gpfda_torch.models.nsgpr.neighbourhoods import neighbourhoods, pilot
from gpfda_torch.models.nsgpr.splines import Splines
from gpfda_torch.support.progress import progress_bar

# Splines that cannot follow one function bend the others to make up for it, which the marginal
# likelihood rewards. So the last rounds divide the gain in fit by 1.4, as is usual for smoothing
# splines. The first rounds do not, or the search could not leave the stationary model.
_DISCOUNTS = (1.0, 1.4)
_MOST_ROUNDS = 8  # at each of those
_ITERATIONS = 15  # in a round
_GAIN = 0.01  # in the log likelihood, below which a step ends the round
_FREEDOM_TOLERANCE = 0.25  # a change in a function's degrees of freedom that no longer matters
_FIRST_NOISE = 1e-2  # times the variance of the data


class VaryingModel(SelfStartingModel):
    """A model with the mean and the noise of `stationary`, and a `kernel` of the `family`.

    Args:
        strengths: The penalty weights λ, (F,), or None to choose them.
        neighbourhood: The number of points in each local likelihood, if those are to be the fit.
    """

    share_used: float  # of the observations, by the search

    def __init__(
        self,
        stationary: GPModel,
        family: Family,
        kernel: NonstationaryKernel,
        strengths: Sequence[float] | None,
        neighbourhood: int | None,
    ) -> None:
        super().__init__(stationary.mean_module, kernel, stationary.likelihood)
        self.family, self.strengths, self.neighbourhood = family, strengths, neighbourhood

    def search(
        self, groups: Sequence[Replicates], random: np.random.Generator, progress: bool | None
    ) -> Search:
        splines = Splines(self.covar_module)
        start = self._start_stationary(splines, groups, random)
        lengths = splines.coefficients[: self.family.num_dims, 0].exp()
        limit(self, torch.cat([data.x for data in groups]), start.x)
        if self.neighbourhood is None:
            parts = pilot(groups, lengths, random)
        else:
            parts = neighbourhoods(groups, self.neighbourhood, lengths, random)
        count, total = (sum(data.y.numel() for data in own) for own in (parts, groups))
        self.share_used = count / total

        information = self._alternate(splines, start, parts, progress)
        if self.neighbourhood is None:
            return _whitened(start, splines, information / self.share_used, total)
        search = _whitened(start, splines, information, count)
        loss, coordinates = exact_loss(self, parts), search.coordinates(self)
        return search._replace(final=minimise(loss, coordinates, _GAIN / count, progress=progress))

    def _start_stationary(
        self, splines: Splines, groups: Sequence[Replicates], random: np.random.Generator
    ) -> Start:
        with torch.device("cpu"):  # GPyTorch builds its modules on the default device
            stationary = GPModel(self.mean_module, self.family.stationary(), self.likelihood)
        start = rough_fit(stationary.to(groups[0].x), groups, random)
        splines.coefficients = self.family.constants(stationary.covar_module)[:, None]
        if self.strengths is not None:
            splines.strengths = groups[0].x.new_tensor(self.strengths)
        noise = self.likelihood.noise_covar
        if noise.raw_noise.requires_grad:
            # If the stationary fit drove the noise to zero, its gradient is too small to recover.
            variance = start.floors[noise.raw_noise] / NOISE_FLOOR
            noise.noise = noise.noise.detach().clamp_min(_FIRST_NOISE * variance)
        return start

    def _alternate(
        self, splines: Splines, start: Start, parts: list[Replicates], progress: bool | None
    ) -> Tensor:
        """Update coefficients and penalty weights in turn. Return the last Fisher information."""
        count, loss = sum(data.y.numel() for data in parts), exact_loss(self, parts)
        pointwise = self.family.pointwise().to(parts[0].x)
        information = smoothing.information(self, splines, pointwise, parts)
        with progress_bar(0, "Choosing penalties", progress) as bar:
            for discount in _DISCOUNTS:
                for _ in range(_MOST_ROUNDS):
                    coordinates = _whitened(start, splines, information, count).coordinates(self)
                    outcome = minimise(loss, coordinates, _GAIN / count, _ITERATIONS)
                    information = smoothing.information(self, splines, pointwise, parts)
                    bar.update()
                    if self._settled(splines, information, discount) and not outcome.problem:
                        break
        return information

    def _settled(self, splines: Splines, information: Tensor, discount: float) -> bool:
        """Update the penalty weights, and say whether the degrees of freedom have converged."""
        if self.strengths is not None:
            return True
        before = smoothing.degrees_of_freedom(information, splines.root, splines.strengths)
        splines.strengths = smoothing.updated_strengths(information, splines, discount)
        after = smoothing.degrees_of_freedom(information, splines.root, splines.strengths)
        return bool((after - before).abs().max() < _FREEDOM_TOLERANCE)


def _whitened(start: Start, splines: Splines, information: Tensor, count: int) -> Search:
    hessian = smoothing.penalised(information, splines.root, splines.strengths)
    return Search(start, splines.curvature(hessian / count))
