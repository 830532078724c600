"""Checks on what a user gives to `CubeGP`."""

from typing import Any

import numpy as np
import torch
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, Likelihood
from gpytorch.likelihoods.noise_models import HomoskedasticNoise
from numpy.typing import NDArray
from torch import Tensor

from gpfda_torch.inference.modules import as_inputs
from gpfda_torch.support.memory import capacity


def check_cube(sites: Tensor, times: Tensor, values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The sites, (N, d), times, (T,), and values, (T, N), all in the sites' dtype."""
    sites, column = as_inputs("sites", sites), as_inputs("times", times)
    if column.size(1) != 1:
        raise ValueError(f"times must have shape (T,), not {tuple(times.shape)}.")
    if not isinstance(values, Tensor):
        raise TypeError(f"values must be a tensor, not {type(values).__name__}.")
    if values.shape != (shape := (len(times), len(sites))):
        raise ValueError(f"values must be dates by sites, {shape}, not {tuple(values.shape)}.")
    times = column[:, 0].to(sites)
    if len(times.unique()) < len(times):
        raise ValueError(
            f"times must be distinct in {sites.dtype}. Average repeated dates, or count the times "
            "from the first."
        )
    if values.isinf().any():
        raise ValueError("values holds infinite numbers. Mark what was not observed with NaN.")
    if values.isnan().all():
        raise ValueError(f"None of the {values.numel()} values is observed.")
    return sites.detach(), times.detach(), values.detach().to(sites)


def check_indices(sites: Tensor, counts: dict[int, int]) -> list[int]:
    """The site columns among `counts`, each of which must number that many variables from 0."""
    columns = sorted(column for column in counts if column < sites.size(1))
    for column in columns:
        index = sites[:, column]
        if (bad := (index != index.round()) | (index < 0) | (index >= counts[column])).any():
            raise ValueError(
                f"The kernel reads column {column} of sites as a variable's index, so it must hold "
                f"whole numbers from 0 to {counts[column] - 1}, not {index[bad][0].item()}."
            )
    return columns


def check_likelihood(likelihood: Likelihood, observed: Tensor) -> Tensor:
    """The place of each cell, (T, N), in any fixed noise once it is flattened, or -1."""
    if not isinstance(likelihood, FixedNoiseGaussianLikelihood):
        if not isinstance(getattr(likelihood, "noise_covar", None), HomoskedasticNoise):
            raise TypeError(
                "likelihood must be a GaussianLikelihood or a FixedNoiseGaussianLikelihood, not "
                f"this {type(likelihood).__name__}."
            )
        return observed.new_zeros(0, dtype=torch.long)
    noise, count = likelihood.noise_covar.noise, int(observed.sum())
    if noise.shape in (observed.shape, (observed.numel(),)):
        places = torch.arange(observed.numel(), device=observed.device).view(observed.shape)
    elif noise.shape == (count,):
        places = (observed.flatten().cumsum(0) - 1).view(observed.shape).where(observed, -1)
    else:
        raise ValueError(
            f"The fixed noise must have the values' shape, {tuple(observed.shape)}, or one entry "
            f"for each of the {count} readings, not {tuple(noise.shape)}."
        )
    if not noise.flatten().to(observed.device)[places[observed]].isfinite().all():
        raise ValueError("The fixed noise must be finite wherever a value is observed.")
    return places


def fixed_noise(likelihood: Likelihood, places: Tensor, cells: Any) -> Tensor:
    """The fixed noise at the `cells` of the `places`: NaN where none is given, or else one zero."""
    if not isinstance(likelihood, FixedNoiseGaussianLikelihood):
        return places.new_zeros(())
    noise, own = likelihood.noise_covar.noise.flatten().to(places.device), places[cells]
    return noise[own].where(own >= 0, torch.nan)


def check_room_for_draws(count: int, values: Tensor) -> None:
    """Refuse more draws of a table like `values` than its device can hold."""
    size = count * values.numel() * values.element_size()
    if size > (available := capacity(values.device)) / 2:
        raise MemoryError(
            f"{count:,} draws of {values.numel():,} cells would hold {size / 1e9:,.1f} GB, and "
            f"{values.device} has {available / 1e9:,.1f} GB for them and the work. Take fewer at a "
            "time, and keep only what you compute from them."
        )


def checked_wanted(wanted: Any, values: Tensor) -> NDArray[np.bool_]:
    """The cells, (T, N), at which to predict."""
    mask = values.isnan() if wanted is None else wanted
    mask = mask.cpu().numpy() if isinstance(mask, Tensor) else np.asarray(mask)
    sizes = zip(mask.shape[::-1], values.shape[::-1], strict=False)
    if mask.dtype != bool or mask.ndim > 2 or any(size not in (1, full) for size, full in sizes):
        raise ValueError(
            f"wanted must be a boolean mask that broadcasts to {tuple(values.shape)}, but it has "
            f"shape {mask.shape} and dtype {mask.dtype}."
        )
    return np.broadcast_to(mask, values.shape)
