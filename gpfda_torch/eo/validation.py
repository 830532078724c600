"""Measure how well a labelled array can be filled."""

import numpy as np
import torch
import xarray as xr
from numpy.typing import NDArray

from gpfda_torch.clouds import hide_patches
from gpfda_torch.eo.cube import Cube
from gpfda_torch.eo.filling import check_settings, fit_model
from gpfda_torch.eo.masks import Mask
from gpfda_torch.geometry import euclidean
from gpfda_torch.metrics import score

_MIN_OBSERVED = 5


def validate(
    data: xr.DataArray,
    mask: Mask = None,
    seed: int = 0,
    *,
    device: str | torch.device | None = None,
    progress: bool | None = None,
) -> dict[str, float]:
    """Hide cloud-shaped patches of the observations, fill them, and score the result.

    A date is hidden under the real gaps of another where suitable ones exist, and under simulated
    clouds otherwise. The arguments are those of `fill`. Only values inside `mask` are hidden, and
    `seed` also chooses the patches.

    Returns:
        `rmse`, `mae` and `crps`, in the units of the data, and `coverage`, the share of the hidden
        values inside their 95% intervals.

    Example:
        >>> x = np.linspace(0.0, 1.0, 8)
        >>> list(validate(xr.DataArray(np.add.outer(x, x), coords={"y": x, "x": x})))
        ['rmse', 'mae', 'crps', 'coverage']
    """
    check_settings(seed, device)
    cube = Cube.from_array(data, mask)
    hidden = choose_hidden(cube, seed)
    model = fit_model(cube, np.where(hidden, np.nan, cube.values), seed, device, progress)
    mean, std = model.predict(hidden)
    return score(cube.values[hidden], mean[hidden], std[hidden])


def choose_hidden(cube: Cube, seed: int) -> NDArray[np.bool_]:
    """The observed cells to score on, (T, N): at least one, and never all."""
    observed = ~np.isnan(cube.values) & cube.wanted
    if observed.sum() < _MIN_OBSERVED:
        raise ValueError(
            f"There are too few observed values to hide some: {observed.sum()}, where validation "
            f"needs {_MIN_OBSERVED}. Pass more data, or a wider mask."
        )
    return hide_patches(euclidean(cube.sites, cube.lonlat), observed, np.random.default_rng(seed))
