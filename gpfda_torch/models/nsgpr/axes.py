"""The columns over which a covariance varies, and a spline basis for each."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
from torch import Tensor

from gpfda_torch.basis import BSplineBasis
from gpfda_torch.fields.columns import Columns
from gpfda_torch.support.checks import checked_count


def varying_columns(chosen: Any, x: Tensor) -> list[int]:
    """The setting `varying_dims` as numbers of columns of `x`, (n, Q)."""
    width, varies = x.size(-1), (x != x[0]).any(0).tolist()
    if chosen is None:
        return [q for q in range(width) if varies[q]]
    flags = np.atleast_1d(chosen)
    if flags.dtype == bool:
        if flags.shape != (width,):
            raise ValueError(f"varying_dims has {flags.size} flags, but x has {width} column(s).")
        chosen = np.flatnonzero(flags).tolist()
    dims = _columns("varying_dims", chosen, width) if np.size(chosen) else []
    if constant := [q for q in dims if not varies[q]]:
        raise ValueError(f"varying_dims has column {constant[0]}, in which x is constant.")
    return dims


def bases_for(x: Tensor, dims: list[int], n_basis: int, periods: Any) -> list[BSplineBasis]:
    """B-splines on even knots over the range of each column, or over its period."""
    n_basis, periods = checked_count("n_basis", n_basis), _periods(periods, dims, x.size(-1))
    bases = []
    for q in dims:
        low, high = (end.item() for end in x[:, q].aminmax())
        domain = (low, low + periods[q] if q in periods else high)
        bases.append(BSplineBasis(domain, n_basis, order=min(4, n_basis), periodic=q in periods))
    return bases or [BSplineBasis((0, 1), 1, order=1)]


def _periods(given: Any, dims: list[int], width: int) -> dict[int, float]:
    if not isinstance(given, Mapping | None):
        raise TypeError(f"periods must map columns to periods, as {{0: 365}} does, not {given!r}.")
    if not given:
        return {}
    periods = dict(zip(_columns("periods", list(given), width), given.values(), strict=True))
    for q, period in periods.items():
        if q not in dims:
            raise ValueError(f"periods has column {q}, but the varying_dims are {dims}.")
        if not isinstance(period, Real) or not 0 < float(period) < math.inf:
            raise ValueError(f"periods[{q}] must be positive and finite, not {period!r}.")
    return periods


def _columns(name: str, chosen: Any, width: int) -> list[int]:
    dims = Columns(name, chosen).dims or ()
    if not all(-width <= q < width for q in dims):
        raise ValueError(f"{name} has the columns {list(dims)}, but x has {width} column(s).")
    return list(Columns(name, [q % width for q in dims]).dims or ())
