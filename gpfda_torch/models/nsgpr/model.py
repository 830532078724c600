"""From the stationary fit to splines with penalties that suit the data."""

import copy
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from gpfda_torch.fields.shrunken import ShrunkenField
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
from gpfda_torch.models.nsgpr.noise import VaryingNoise, noise_field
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
_DECISIVE = 3.0  # a gain in the log marginal likelihood for which the noise varies: odds of 20
_PROMISING = 1.0  # an estimate of that gain, which tends to be low, for which a second fit is made


class VaryingModel(SelfStartingModel):
    """A model with the mean and the noise of `stationary`, and a `kernel` of the `family`.

    Args:
        strengths: The penalty weights λ, (F,), or None to choose them.
        neighbourhood: The number of points in each local likelihood, if those are to be the fit.
        noise: A spline for the noise, and whether it must be used. Otherwise the data decide.
    """

    share_used: float  # of the observations, by the search

    def __init__(
        self,
        stationary: GPModel,
        family: Family,
        kernel: NonstationaryKernel,
        strengths: Sequence[float] | None,
        neighbourhood: int | None,
        noise: tuple[ShrunkenField, bool] | None = None,
    ) -> None:
        super().__init__(stationary.mean_module, kernel, stationary.likelihood)
        self.family, self.strengths, self.neighbourhood = family, strengths, neighbourhood
        self._offered = noise  # until the search

    @property
    def noise_field(self) -> ShrunkenField | None:
        """The spline of the noise's log standard deviation, if that varies."""
        noise = self.likelihood.noise_covar
        return noise.field if isinstance(noise, VaryingNoise) else None

    def noise_at(self, x: Tensor) -> Tensor:
        noise = self.likelihood.noise_covar
        return noise.at(x) if isinstance(noise, VaryingNoise) else super().noise_at(x)

    def information(self, splines: Splines, parts: Sequence[Replicates]) -> Tensor:
        """The Fisher information about the coefficients of `splines`."""
        return smoothing.information(self, splines, self.family.pointwise().to(parts[0].x), parts)

    def splines(self) -> Splines:
        """The splines that are trained."""
        return Splines(self.covar_module, self.noise_field)

    def all_splines(self) -> Splines:
        """Those, with a constant for a level of noise that is learned but does not vary."""
        raw = self.likelihood.raw_noise
        if self.noise_field is not None or not raw.requires_grad:
            return self.splines()
        return Splines(self.covar_module, noise_field([], []).to(raw))

    def search(
        self, groups: Sequence[Replicates], random: np.random.Generator, progress: bool | None
    ) -> Search:
        start = self._start_stationary(groups, random)
        lengths = torch.stack(self.splines().coefficients)[: self.family.num_dims, 0].exp()
        limit(self, torch.cat([data.x for data in groups]), start.x)
        if self.neighbourhood is None:
            parts = pilot(groups, lengths, random)
        else:
            parts = neighbourhoods(groups, self.neighbourhood, lengths, random)
        count, total = (sum(data.y.numel() for data in own) for own in (parts, groups))
        self.share_used = count / total

        information, splines = self._choose_noise(start, parts, progress), self.splines()
        if self.neighbourhood is None:
            return _whitened(start, splines, information / self.share_used, total)
        search = _whitened(start, splines, information, count)
        loss, coordinates = exact_loss(self, parts), search.coordinates(self)
        return search._replace(final=minimise(loss, coordinates, _GAIN / count, progress=progress))

    def _choose_noise(self, start: Start, parts: list[Replicates], progress: bool | None) -> Tensor:
        """Fit with constant or with varying noise, and return the last Fisher information."""
        offered = self._offered
        del self._offered  # a fitted model holds only what it uses
        if offered is None:
            return self._alternate(start, parts, progress)
        (field, is_required), constant = offered, self.likelihood.noise_covar
        with torch.device("cpu"):  # GPyTorch builds its modules on the default device
            varying = VaryingNoise(field, start.x).to(start.x)
        varying.raw_noise = constant.raw_noise
        if is_required:
            self.likelihood.noise_covar = varying
            return self._alternate(start, parts, progress)
        # A short length scale can take up a patch of noise and hide it, so look before and after.
        stationary, promise = copy.deepcopy(self.state_dict()), self._promise(varying, parts)
        information = self._alternate(start, parts, progress)
        if not (promise > _PROMISING or self._promise(varying, parts) > _PROMISING):
            return information
        first, to_beat = copy.deepcopy(self.state_dict()), self._evidence(parts) + _DECISIVE
        self.load_state_dict(stationary)
        self.likelihood.noise_covar = varying
        other = self._alternate(start, parts, progress)
        if self._evidence(parts) > to_beat:
            return other
        self.likelihood.noise_covar = constant
        self.load_state_dict(first)
        return information

    def _promise(self, varying: VaryingNoise, parts: list[Replicates]) -> float:
        """The gain in `_evidence` that a step from the constant noise to `varying` would bring."""
        constant, self.likelihood.noise_covar = self.likelihood.noise_covar, varying
        splines, count = self.splines(), sum(data.y.numel() for data in parts)
        with torch.enable_grad():
            gradient = -count * splines.gradient(exact_loss(self, parts)())
        information = self.information(splines, parts)
        self.likelihood.noise_covar = constant
        _, values = smoothing.evidence(
            information, splines, splines.strengths, splines.in_kernel, gradient=gradient
        )
        return (values.max() - values[-1]).item()

    @torch.no_grad()
    def _evidence(self, parts: list[Replicates]) -> float:
        """Laplace's log marginal likelihood."""
        splines, count = self.all_splines(), sum(data.y.numel() for data in parts)
        fit = -count * exact_loss(self, parts)().item()
        return fit - smoothing.complexity(self.information(splines, parts), splines)

    def _start_stationary(self, groups: Sequence[Replicates], random: np.random.Generator) -> Start:
        with torch.device("cpu"):  # GPyTorch builds its modules on the default device
            stationary = GPModel(self.mean_module, self.family.stationary(), self.likelihood)
        start = rough_fit(stationary.to(groups[0].x), groups, random)
        splines, levels = self.splines(), self.family.constants(stationary.covar_module)
        for own, level in zip(splines.coefficients, levels, strict=True):
            own.copy_(level)
        if self.strengths is not None:
            splines.strengths = groups[0].x.new_tensor(self.strengths)
        noise = self.likelihood.noise_covar
        if noise.raw_noise.requires_grad:
            # If the stationary fit drove the noise to zero, its gradient is too small to recover.
            variance = start.floors[noise.raw_noise] / NOISE_FLOOR
            noise.noise = noise.noise.detach().clamp_min(_FIRST_NOISE * variance)
        return start

    def _alternate(self, start: Start, parts: list[Replicates], progress: bool | None) -> Tensor:
        """Update coefficients and penalty weights in turn. Return the last Fisher information."""
        count, loss = sum(data.y.numel() for data in parts), exact_loss(self, parts)
        splines = self.splines()
        information = self.information(splines, parts)
        with progress_bar(0, "Choosing penalties", progress) as bar:
            for discount in _DISCOUNTS:
                for _ in range(_MOST_ROUNDS):
                    coordinates = _whitened(start, splines, information, count).coordinates(self)
                    outcome = minimise(loss, coordinates, _GAIN / count, _ITERATIONS)
                    information = self.information(splines, parts)
                    bar.update()
                    if self._settled(splines, information, discount) and not outcome.problem:
                        break
        return information

    def _settled(self, splines: Splines, information: Tensor, discount: float) -> bool:
        """Update the penalty weights, and say whether the degrees of freedom have converged."""
        if self.strengths is not None and self.noise_field is None:
            return True
        before = smoothing.degrees_of_freedom(information, splines)
        first = 0 if self.strengths is None else splines.in_kernel
        splines.strengths = smoothing.updated_strengths(information, splines, discount, first)
        after = smoothing.degrees_of_freedom(information, splines)
        return bool((after - before).abs().max() < _FREEDOM_TOLERANCE)


def _whitened(start: Start, splines: Splines, information: Tensor, count: int) -> Search:
    hessian = smoothing.penalised(information, splines.roots, splines.strengths)
    return Search(start, splines.curvature(hessian / count))
