"""Draws from Matérn 3/2 ranges by random Fourier features, which agree from tile to tile."""

import math

import numpy as np
import torch
from scipy.special import gammaincinv
from torch import Tensor

from gpfda_torch.cube.compiled.waves import sum_of_waves
from gpfda_torch.cube.draws.roots import TimeRoot

_FEATURES = 256  # of each range
_ENTRIES_AT_ONCE = 2**19


def matern_draws(
    sites: Tensor,
    roots: Tensor,
    in_time: TimeRoot,
    shape: tuple[int, int],
    seed: int,
    compiled: bool = False,
) -> Tensor:
    """Draws, (N, T, R), with the covariance Σ_j a_j(s, s') b_j(t, t'), in float32.

    The R draws share their frequencies. Over seeds, the covariance is exact.

    Args:
        sites: (N, d).
        roots: The R_j of `matern`, (J, d, d).
        in_time: The root of the b_j.
        shape: T and R.
        seed: Of the frequencies, phases and amplitudes.
        compiled: Whether the compiled kernel sums the waves.
    """
    rng, (n_ranges, n_dims, _) = np.random.default_rng(seed), roots.shape
    size, (n_dates, count) = (n_ranges, _FEATURES), shape
    # The spectrum is Student's t with three degrees of freedom: a normal over the root of a χ².
    # Kriging leaves the high frequencies, so small χ² are sampled far more often, and weigh less.
    strata = (np.arange(_FEATURES) + 1 - rng.random(size)) / _FEATURES * (1 - 1e-9)
    scales = np.sqrt(1.5 / gammaincinv(1.5, strata**3))
    normals = rng.standard_normal((n_ranges, n_dims, _FEATURES)) * scales[:, None]
    frequencies = (roots @ roots.new_tensor(normals)).transpose(0, 1).flatten(1).float()
    phases = frequencies.new_tensor(rng.uniform(0, 2 * math.pi, frequencies.size(1)))
    white = rng.standard_normal((n_ranges, n_dates, count, _FEATURES), dtype=np.float32)
    white *= np.sqrt(6 * strata**2 / _FEATURES).astype(np.float32)[:, None, None]
    amplitudes = torch.from_numpy(white).to(sites.device)

    if len(sites) < _FEATURES:  # then it is cheaper to sum the waves first
        waves = torch.addmm(phases, sites.float(), frequencies).cos_().unflatten(1, size)
        sums = amplitudes.flatten(1, 2) @ waves.permute(1, 2, 0)
        field = in_time.colour(sums.view(n_ranges, n_dates, -1)).sum(0)
        return field.view(*shape, -1).permute(2, 0, 1)
    amplitudes = in_time.colour(amplitudes.flatten(2)).view_as(amplitudes)
    amplitudes = amplitudes.permute(0, 3, 1, 2).reshape(len(phases), -1)
    if compiled:
        return sum_of_waves(sites, frequencies, phases, amplitudes).view(-1, *shape)
    parts = sites.float().split(_ENTRIES_AT_ONCE // len(phases))
    fields = [torch.addmm(phases, part, frequencies).cos_() @ amplitudes for part in parts]
    return torch.cat(fields).view(-1, *shape)
