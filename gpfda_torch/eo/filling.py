"""Fill the gaps of a labelled array."""

from typing import Any

import numpy as np
import torch
import xarray as xr
from numpy.typing import NDArray

from gpfda_torch.eo.cube import MISSING_MARKERS, Cube
from gpfda_torch.eo.masks import Mask
from gpfda_torch.models.cube import CubeModel

_PACKING = ("scale_factor", "add_offset", "_Unsigned")
# Any other encoding could round a filled value, or wrap it in a small integer type.
_SAFE_ENCODING = ("zlib", "complevel", "shuffle", "grid_mapping")


def fill(
    data: xr.DataArray,
    mask: Mask = None,
    seed: int = 0,
    *,
    device: str | torch.device | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Fill the gaps of a cube, an image or a set of stations, with their uncertainty.

    Args:
        data: Values with NaN in the gaps. It has a time dimension (or none: one image) and
            either two spatial dimensions or one of sites, in any order, with `lon` and `lat` or
            `x` and `y` coordinates. It is not changed.
        mask: A boolean array over the spatial dimensions, true where values are wanted, or
            `"all"`. By default pixels never observed stay NaN, except in a single image.
            Outside the mask gaps stay NaN, while observations are kept and inform the fit.
        seed: The same seed gives the same result.
        device: The torch device to compute on.
        progress: Whether to show progress bars. By default, on a terminal or in a notebook.

    Returns:
        For an array named `sst` (`value` if unnamed), three variables of its shape: `sst`, with
        the observed values untouched and the gaps filled; `sst_std`, the standard deviation of a
        measurement in a gap and the fitted noise elsewhere; and `sst_filled`, true where filled.
        The attribute `gpfda_model` describes the fitted model.

    Raises:
        ValueError: If the data or the mask cannot be used, with the cause and the remedy.

    Example:
        >>> x = np.linspace(0.0, 1.0, 8)
        >>> sst = xr.DataArray(np.add.outer(x, x), coords={"y": x, "x": x}, name="sst")
        >>> sst[3:5, 3:5] = np.nan
        >>> result = fill(sst)
        >>> list(result), int(result.sst_filled.sum()), int(result.sst.isnull().sum())
        (['sst', 'sst_std', 'sst_filled'], 4, 0)
    """
    check_settings(seed, device)
    cube = Cube.from_array(data, mask)
    name = "value" if data.name is None else str(data.name)
    if taken := {name, f"{name}_std", f"{name}_filled"} & {*data.coords, *data.dims}:
        raise ValueError(
            f"The result needs the name {taken.pop()!r}, which a coordinate already has. "
            "Give the array another name, with rename."
        )
    model = fit_model(cube, cube.values, seed, device, progress)

    observed = ~np.isnan(cube.values)
    gaps = ~observed & cube.wanted
    mean, std = model.predict(gaps)
    dtype = cube.values.dtype
    values = cube.to_array(np.where(observed, cube.values, mean.astype(dtype)))
    spread = cube.to_array(np.where(observed, model.noise_std_, std).astype(dtype))
    filled = cube.to_array(gaps, elsewhere=False)

    values.attrs = _attributes_still_true(data, values)
    spread.attrs = {
        "long_name": f"standard deviation of {name}",
        **_select(data.attrs, "units", "grid_mapping"),
    }
    filled.attrs = {
        "long_name": f"whether {name} was filled",
        **_select(data.attrs, "grid_mapping"),
    }
    variables = {name: values, f"{name}_std": spread, f"{name}_filled": filled}
    for variable in variables.values():
        variable.encoding = _select(data.encoding, *_SAFE_ENCODING)
    return xr.Dataset(variables, attrs={"gpfda_model": model.summary()})


def fit_model(
    cube: Cube,
    values: NDArray[np.floating],
    seed: int,
    device: str | torch.device | None,
    progress: bool | None,
) -> CubeModel:
    """The model fitted to (T, N) `values` at the cube's dates and sites."""
    model = CubeModel(seed=seed, device=device, progress=progress)
    return model.fit(cube.sites, cube.times, values, lonlat=cube.lonlat, cycles=cube.cycles)


def check_settings(seed: int, device: str | torch.device | None) -> None:
    """Refuse a seed or a device that would fail later, and less clearly."""
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise ValueError(f"The seed must be a whole number from 0 up, not {seed!r}.")
    try:
        torch.zeros(1, device=device)
    except (RuntimeError, AssertionError, ImportError) as error:  # it varies with the back end
        raise ValueError(
            f"The device '{device}' is not available. Use 'cpu', or one that this build of torch "
            "and this machine support."
        ) from error


def _attributes_still_true(data: xr.DataArray, values: xr.DataArray) -> dict[str, Any]:
    """The attributes of `data`, less those that would make a reader misread `values`."""
    attrs = {k: v for k, v in data.attrs.items() if k not in MISSING_MARKERS + _PACKING}
    # Readers blank whatever lies outside a valid range, and a packed array's is in packed units.
    limits = _select(attrs, "valid_min", "valid_max", "valid_range", "actual_range")
    if limits and (_select(data.encoding, *_PACKING) or not _within(values, limits)):
        return {k: v for k, v in attrs.items() if k not in limits}
    return attrs


def _within(values: xr.DataArray, limits: dict[str, Any]) -> bool:
    ranges = [
        (limits.get("valid_min", -np.inf), limits.get("valid_max", np.inf)),
        *_select(limits, "valid_range", "actual_range").values(),
    ]
    least, greatest = float(values.min()), float(values.max())
    try:
        return all(float(low) <= least and greatest <= float(high) for low, high in ranges)
    except (TypeError, ValueError):  # some providers write their limits as free text
        return False


def _select(mapping: dict[Any, Any], *keys: str) -> dict[Any, Any]:
    return {key: mapping[key] for key in keys if key in mapping}
