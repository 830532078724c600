"""Whether an array or a file can be filled in memory, judged before any value is read."""

import math
from collections.abc import Sequence

import torch
import xarray as xr

from gpfda_torch.eo.arrays.dates import find_time
from gpfda_torch.eo.arrays.levels import Level
from gpfda_torch.eo.arrays.space import find_space
from gpfda_torch.eo.files.formats.variables import read_coordinates
from gpfda_torch.support.extras import require
from gpfda_torch.support.memory import capacity

# Peak bytes for each site and cell of the level in hand, and each cell of the input and result.
_SITE_BYTES, _WORKING_BYTES, _KEPT_BYTES = 2500, 100, 50
# For each cell of the level in hand: the columns that are cokriged, and each covariate's tables.
_COKRIGING_BYTES, _COVARIATE_BYTES = 28 * 8, 24


def require_room(levels: Sequence[Level]) -> None:
    """Refuse the levels of all the variables, if they are not chunked and do not fit in memory."""
    if not (held := [level for level in levels if not level.is_lazy]):
        return
    largest = max(held, key=lambda level: level.data.size)
    cells, dates = sum(level.data.size for level in held), len(largest.times)
    others = len({level.name for level in levels}) - 1 + len(largest.covariates)
    needed = _budget(largest.data.size // dates, dates, cells, others)
    if needed > (available := capacity(torch.device("cpu"))):
        size = sum(level.data.nbytes for level in held)
        raise MemoryError(
            f"The data have {cells:,} cells ({size / 1e9:,.1f} GB). Filling them at once needs "
            f"about {needed / 1e9:,.1f} GB of memory, but this machine has "
            f"{available / 1e9:,.1f} GB. Fill them in tiles: open them with chunks={{}}, or pass "
            'data.chunk(), which need "gpfda-torch[dask]".'
        )


def needs_chunks(datasets: list[xr.Dataset], name: str, count: int = 1) -> bool:
    """Whether to fill these stored datasets in tiles. Without Dask, too large ones are refused.

    `count` is that of the variables and covariates, each taken to be as large as `name`.
    """
    cells = sum(dataset[name].size for dataset in datasets if name in dataset)
    size = sum(dataset.nbytes for dataset in datasets)
    sites, levels = _sites_and_levels(read_coordinates(datasets[0], name).squeeze())
    dates = cells // max(sites * levels, 1)
    needed = _budget(sites, dates, sites * dates * levels * count, count - 1) + 2 * size
    available = capacity(torch.device("cpu"))
    if needed <= available / 2:
        return False
    purpose = (
        f"The input holds {size / 1e9:,.1f} GB, with {cells:,} cells of {name}. Filling it at once "
        f"takes about {needed / 1e9:,.1f} GB of memory, and this machine has "
        f"{available / 1e9:,.1f} GB. Filling it in tiles"
    )
    try:
        require("dask.array", "dask", purpose)
    except ImportError:
        if needed > available:
            raise
        return False
    return True


def _sites_and_levels(data: xr.DataArray) -> tuple[int, int]:
    try:
        space = find_space(data).dims
        time = find_time(data, space)
    except ValueError:  # which the fill reports, with the name of the file if there are several
        return 0, 0
    others = [
        dim for dim in data.dims if dim not in space and (time is None or dim not in time.dims)
    ]
    return math.prod(data.sizes[d] for d in space), math.prod(data.sizes[d] for d in others)


def _budget(sites: int, dates: int, cells: int, others: int) -> int:
    """The bytes allowed for a fill of so many `cells` in all, each informed by `others` arrays."""
    working = _WORKING_BYTES + _COKRIGING_BYTES * bool(others) + _COVARIATE_BYTES * others
    return sites * (_SITE_BYTES + dates * working) + _KEPT_BYTES * cells
