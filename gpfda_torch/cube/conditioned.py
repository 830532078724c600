"""Predictions and draws of a `CubeGP`, for the parameters that it has now."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from linear_operator.utils.warnings import NumericalWarning
from numpy.typing import NDArray
from torch import Tensor

from gpfda_torch.cube.core.split import SplitKernel
from gpfda_torch.cube.draws.any_kernel import term_draws
from gpfda_torch.cube.draws.normals import child_seed
from gpfda_torch.cube.predict.network import few_sites, network_mean
from gpfda_torch.cube.predict.sweep import Sweep
from gpfda_torch.inference.methods.vecchia.draws import standard_normal
from gpfda_torch.operators.linalg.conjugate_gradients import default_tolerance
from gpfda_torch.support.neighbours import NeighbourSearch

_ENTRIES_AT_ONCE = 2**25  # of the draws that share their factorisations
_ENTRIES_OF_SOLVES = 2**21  # the same for conjugate gradients, which keep many copies
_DRAW_TOLERANCE = 1e-5  # of their solves, which is far below the error of sampling


@dataclass
class Conditioned:
    """A zero-mean GP that is seen at the `observed` cells. Tables are (N, T)."""

    terms: SplitKernel
    search: NeighbourSearch
    sites: Tensor
    times: Tensor
    observed: Tensor
    noise: Tensor  # each reading's variance, in the dtype to work in

    def __post_init__(self) -> None:
        self._observed = self.observed.cpu().numpy()
        self._is_exact = few_sites(self._observed)

    def predict(self, curves: Tensor, wanted: NDArray[np.bool_]) -> tuple[Tensor, Tensor]:
        """The latent mean and variance, and NaN where they are not `wanted`."""
        curves = curves.to(self.noise)
        mean, variance = self._from_blocks(curves, wanted)
        if self._is_exact and (exact := self._exact_mean(curves, wanted)) is not None:
            mean = exact.where(~mean.isnan(), torch.nan)
        return mean, variance

    def drawn_errors(
        self, wanted: NDArray[np.bool_], variance: Tensor, new_noise: Tensor, count: int, seed: int
    ) -> Iterator[tuple[slice, Tensor]]:
        """Some of `count` joint draws at a time, (N, T, R), of the error of `predict`.

        It has the latent `variance`, and `new_noise` is that of an independent part to add.
        """
        in_time = self.terms.in_time(self.times[:, None])[1:, :, 0, 0]
        prior = self.terms.site_variances(self.sites).mT @ in_time
        unexplained = float((variance / prior).nan_to_num(1.0).min())
        entries = _ENTRIES_OF_SOLVES if self._is_exact else _ENTRIES_AT_ONCE
        at_once = max(1, entries // self.observed.numel())
        for first in range(0, count, at_once):
            size, seeds = (
                min(at_once, count - first),
                [child_seed(seed, first, k) for k in range(3)],
            )
            truth = term_draws(self.terms, self.sites, self.times, size, seeds[0], unexplained)
            truth = truth.to(self.noise)
            old, new = (standard_normal(truth.shape, truth, own) for own in seeds[1:])
            readings = old.mul_(self.noise.sqrt()[..., None]).add_(truth)
            readings.masked_fill_(~self.observed[..., None], torch.nan)
            mean = self._exact_mean(readings, wanted, _DRAW_TOLERANCE) if self._is_exact else None
            truth -= self._from_blocks(readings, wanted)[0] if mean is None else mean
            yield slice(first, first + size), truth.add_(new.mul_(new_noise.sqrt()[..., None]))

    def _from_blocks(self, curves: Tensor, wanted: NDArray[np.bool_]) -> tuple[Tensor, Tensor]:
        mean, variance = torch.full_like(curves, torch.nan), torch.full_like(self.noise, torch.nan)
        has_history = self._observed.any(axis=1, keepdims=True) & (len(self.times) > 1)
        for familiar in (True, False):
            for batch, _ in self._sweep(curves, familiar).predict(
                wanted & (has_history == familiar)
            ):
                cells = batch.sites, batch.dates
                mean[cells], variance[cells] = batch.mean, batch.variance
        return mean, variance

    def _exact_mean(
        self, curves: Tensor, wanted: NDArray[np.bool_], least: float = 0.0
    ) -> Tensor | None:
        """The mean given every reading, or None with a warning if it cannot be found."""
        sweep, tolerance = self._sweep(curves, False), max(default_tolerance(curves.dtype), least)
        data = self.sites, self.times, curves, sweep.offset_variance, wanted
        try:
            with warnings.catch_warnings():
                # An unfinished iterate can be anywhere, far beyond the blocks' variance.
                warnings.filterwarnings("error", "Conjugate gradients stopped", NumericalWarning)
                return network_mean(self.terms, sweep.noise, *data, tolerance, sweep.excess)
        except (NumericalWarning, torch.linalg.LinAlgError):
            self._is_exact = False
            warnings.warn(
                f"With a noise variance of {float(sweep.noise):.1e}, the covariance is too nearly "
                "singular to condition on every reading, so the means are from neighbours, like "
                "the variances. Use more noise, a rougher kernel or float64.",
                NumericalWarning,
                stacklevel=1,
            )
            return None

    def _sweep(self, curves: Tensor, familiar: bool) -> Sweep:
        least = self.noise[self.observed].min()
        excess = (self.noise - least).where(self.observed, 0)
        seen, busy = (np.count_nonzero(self._observed, axis=axis) > 0 for axis in (1, 0))
        return Sweep(
            terms=self.terms,
            noise=least,
            search=self.search,
            points=self.sites,
            times=self.times,
            curves=curves,
            covariate=None,
            offset_variance=curves.new_zeros(len(self.times)),
            density=float(self._observed[seen].mean()),
            busy=busy,
            familiar=familiar,
            excess=excess if excess.any() else None,
        )
