"""The response of a fit: one or several tables, with a row for each site."""

from typing import Any

import pandas as pd
import torch
from torch import Tensor

from gpfda_torch.models.common.arrays import as_array, refuse_infinities
from gpfda_torch.models.common.fdata import is_fdata
from gpfda_torch.models.common.labels import aligned_columns, aligned_rows, along_columns, on_grid


def aligned(sites: Any, t: Any, y: Any) -> tuple[Any, Any, Any, pd.DataFrame | None]:
    """The arguments of `STPDE.fit` with their labels in step, and a frame that has those labels."""
    first = y[0] if _is_list_of_tables(y) else y
    first, t = on_grid("y", first, along_columns("t", t, "y", first), "t")
    if t is None:
        raise ValueError("t may be None only if y is an FDataGrid, which has its own times.")
    first, sites = aligned_rows(y=first, sites=sites)
    frame = first if isinstance(first, pd.DataFrame) else None
    return sites, t, like_frame(y, t, frame), frame


def like_frame(y: Any, t: Any, frame: pd.DataFrame | None) -> Any:
    """`y` at the times `t`, if they are known, with any labels in the order of `frame`'s."""
    if _is_list_of_tables(y):
        return [as_array("y", like_frame(table, t, frame)) for table in y]
    y = y if t is None else on_grid("y", y, t, "t")[0]
    lead = {"the first recording": frame}
    return aligned_columns(**lead, y=aligned_rows(**lead, y=y)[1])[1]


def as_recordings(y: Any, sites: int, times: int, device: torch.device) -> Tensor:
    """`y` as (L, n, m)."""
    values = as_array("y", y)
    if values.ndim not in (2, 3) or values.shape[-2:] != (sites, times) or not values.size:
        raise ValueError(
            f"y must have shape ({sites}, {times}) or (L, {sites}, {times}), with a row for each "
            f"site and a column for each time, and not be empty, but it has shape {values.shape}."
        )
    refuse_infinities("y", values)
    return torch.as_tensor(values, device=device).view(-1, sites, times)


def _is_list_of_tables(y: Any) -> bool:
    is_list = isinstance(y, list | tuple)
    return is_list and any(isinstance(table, pd.DataFrame) or is_fdata(table) for table in y)
