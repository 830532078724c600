"""From the arguments of a functional regression to checked arrays with a row for each curve."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gpfda_torch.models.common.arrays import (
    as_array,
    column_names,
    is_nested,
    padded,
    refuse,
    refuse_infinities,
)


class Sample(NamedTuple):
    """M curves of up to n points. A covariate that was not given has no columns."""

    t: NDArray  # (M, n)
    y: NDArray  # (M, n), NaN where not observed
    scalars: NDArray  # (M, n, p), constant along each curve
    functional: NDArray  # (M, n, F)
    gp_inputs: NDArray  # (M, n, Q)
    used: NDArray  # (M, n): where the covariates are needed, and known to be finite
    shape: tuple[int, ...]  # () if no argument had an axis for the curves, otherwise (M,)

    @property
    def widths(self) -> dict[str, int]:
        """The number of columns of each covariate argument."""
        names = ("scalars", "functional", "gp_inputs")
        return {name: getattr(self, name).shape[-1] for name in names}

    @property
    def covariates(self) -> NDArray:
        """The covariates of the mean, (M, n, p + F)."""
        return np.concatenate([self.scalars, self.functional], axis=-1)

    @property
    def x(self) -> NDArray:
        """The inputs of the Gaussian process, which by default are the times."""
        return self.gp_inputs if self.gp_inputs.shape[-1] else self.t[..., None]


def scalar_names(scalars: Any) -> list[str] | None:
    """The names that a data frame or a series gives to the scalar covariates."""
    return column_names(scalars.to_frame() if isinstance(scalars, pd.Series) else scalars)


def training_sample(t: Any, y: Any, scalars: Any, functional: Any, gp_inputs: Any) -> Sample:
    """Check the arguments of `GPFR.fit`."""
    if y is None:
        raise ValueError("y must be an array of shape (M, n), not None.")
    sample = _sample("y", t, y, scalars, functional, gp_inputs, None)
    if not sample.used.any():
        raise ValueError(f"y, of shape {sample.y.shape}, has no observed value.")
    return sample


def new_sample(
    t: Any, given: Any, scalars: Any, functional: Any, gp_inputs: Any, widths: dict[str, int]
) -> Sample:
    """Check the arguments of `GPFR.predict` against the `widths` of those of the fit."""
    sample = _sample("given", t, given, scalars, functional, gp_inputs, widths)
    for name, found in sample.widths.items():
        if found != widths[name]:
            raise ValueError(
                f"{name} must hold {widths[name]} covariate(s), as in fit, not {found}."
            )
    return sample


def _sample(
    response: str,
    t: Any,
    y: Any,
    scalars: Any,
    functional: Any,
    gp_inputs: Any,
    widths: dict[str, int] | None,
) -> Sample:
    given = {"t": t, response: y, "functional": functional, "gp_inputs": gp_inputs}
    arrays, lengths = _along_curves({k: v for k, v in given.items() if v is not None or k == "t"})
    n = arrays["t"].shape[-1]
    shapes = {name: array.shape for name, array in arrays.items()}
    has_rows = any(array.ndim > 1 for array in arrays.values())
    arrays = {name: np.atleast_3d(array) for name, array in arrays.items()}
    if scalars is not None:
        u = as_array("scalars", scalars)
        if u.ndim > 2:
            raise ValueError(f"scalars must have shape (M, p) or (M,), not {u.shape}.")
        is_one_curve = u.ndim == 0 or (u.ndim == 1 and widths is not None and widths["scalars"] > 1)
        shapes["scalars"], has_rows = u.shape, has_rows or not is_one_curve
        arrays["scalars"] = u.reshape(1, 1, -1) if is_one_curve else np.c_[u][:, None]

    lead = response if widths is None else max(arrays, key=lambda name: len(arrays[name]))
    count = len(arrays[lead])
    for name, array in arrays.items():
        if len(array) not in (1, count):
            is_long = count == 1 and len(array) == n
            raise ValueError(
                f"{name} has shape {shapes[name]} and {lead} has shape {shapes[lead]}, but they "
                f"must have a row for each of the same curves, not {len(array)} and {count}."
                + " For a long table, pass the label of each row's curve as curve=."
                * is_long
            )
    absent = {response: np.full((1, 1, 1), np.nan)}
    absent |= {name: np.empty((1, 1, 0)) for name in ("scalars", "functional", "gp_inputs")}
    full = {k: np.broadcast_to(v, (count, n, v.shape[-1])) for k, v in (absent | arrays).items()}
    values = full.pop(response)[..., 0]
    refuse_infinities(response, values)
    if widths is None:
        used, rule = ~np.isnan(values), "finite where y is observed"
    else:
        used, rule = np.broadcast_to(np.arange(n) < lengths[:, None], (count, n)), "finite"
    for name, array in full.items():
        bad = ~np.isfinite(array) & used[..., None]
        if bad.any():
            if name == "scalars":
                bad, array = bad.any(1), array[:, 0]
            elif array.shape[-1] == 1:
                bad, array = bad[..., 0], array[..., 0]
            refuse(f"{name}, of shape {shapes[name]},", bad, array, rule)
    times = full.pop("t")[..., 0]
    return Sample(times, values, **full, used=used, shape=(count,) if has_rows else ())


def _along_curves(given: dict[str, Any]) -> tuple[dict[str, NDArray], NDArray]:
    """Arrays with the same n, padded with NaN, and the curves' lengths: (M,), or (1,) for all."""
    arrays, lengths = {}, {}
    for name, values in given.items():
        if is_nested(values) and all(np.ndim(curve) for curve in values):
            arrays[name], lengths[name] = padded(name, values), np.array([*map(len, values)])
        else:
            arrays[name] = np.atleast_1d(as_array(name, values))
    t = arrays["t"]
    if t.ndim > 2:
        raise ValueError(f"t must have shape (n,) or (M, n), not {t.shape}.")
    n = t.shape[-1]
    of_t = lengths.get("t", np.array([n]))
    for name, array in arrays.items():
        has_columns = name in ("functional", "gp_inputs")
        if array.ndim > 2 + has_columns or array.shape[min(1, array.ndim - 1)] != n:
            wanted = f"(M, {n})" + f" or (M, {n}, columns)" * has_columns
            hint = " Curves are rows." if len(array) == n else ""
            hint = " Pass common times as a vector, not a column." if t.shape[1:] == (1,) else hint
            raise ValueError(
                f"{name} has shape {array.shape}, but t has shape {t.shape}, so it must be "
                f"{wanted}.{hint}"
            )
        if name in lengths and len(of_t) in (1, len(array)):
            own, wanted_lengths = np.broadcast_arrays(lengths[name], of_t)
            if len(wrong := np.flatnonzero(own != wanted_lengths)):
                k = wrong[0]
                raise ValueError(
                    f"{name}[{k}] has {own[k]} points, but t has {wanted_lengths[k]} there."
                )
    return arrays, of_t
