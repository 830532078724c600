"""From the user's covariates to standardised terms whose effects can be told apart."""

import numpy as np
import torch
from numpy.typing import NDArray

from gpfda_torch.basis.interval import Basis
from gpfda_torch.models.gpfr.covariates import Sample
from gpfda_torch.models.gpfr.terms import Terms

_COLLINEAR = 1e-7  # a singular value of standardised columns, over the largest
_CONSTANT = 1e-13  # a column's standard deviation over its size


def terms_for(
    sample: Sample,
    names: list[str] | None,
    basis: Basis,
    derivative: int,
    *,
    intercept: bool,
    concurrent: bool,
    device: torch.device,
) -> Terms:
    """Name and standardise the covariates, and refuse those whose effects cannot be told apart."""
    p, functional = sample.scalars.shape[-1], sample.functional.shape[-1]
    labels = [f"scalars[{k}]" for k in range(p)] + [f"functional[{k}]" for k in range(functional)]
    x = sample.covariates[sample.used]
    # Scalars that hold a column of ones, or an indicator for every group, have an intercept.
    weights = _weights_of_one(x[:, :p])
    if intercept and weights is not None and _is_a_difference(weights * _size(x[:, :p])):
        weights = None  # so that the intercept is added, and found to be collinear with them
    adds_intercept, is_centred = intercept and weights is None, intercept or weights is not None
    titles = ["intercept"] * adds_intercept + (names or labels[:p]) + labels[p:]
    if not titles:
        raise ValueError("With intercept=False the mean needs scalars or functional covariates.")
    if len(set(titles)) < len(titles):
        raise ValueError(f"The columns of scalars must leave each term its own name, not {titles}.")
    if adds_intercept:
        x, weights = np.column_stack([np.ones(len(x)), x]), np.ones(1)

    standardise = np.eye(len(titles))
    if weights is not None:
        one = np.pad(weights, (0, len(titles) - len(weights)))
        # The constant replaces the first column that contributes appreciably to it.
        parts = np.abs(one) * _size(x)
        others = np.delete(standardise, np.argmax(parts > parts.max() / 100), axis=1)
        standardise = np.column_stack([one, others - np.outer(one, x.mean(0) @ others)])
    sizes = _size(x @ standardise)
    # What is left of a constant column is rounding, which must not be blown up.
    standardise /= np.where(sizes > _CONSTANT * _size(np.abs(x) @ np.abs(standardise)), sizes, 1e30)
    _refuse_collinear(x, standardise, titles, sample, p + adds_intercept)
    if is_centred:
        _refuse_common_curves(sample)
    varying = len(titles) - (0 if concurrent else functional)
    matrix = torch.as_tensor(standardise, device=device)
    return Terms(titles, basis, derivative, varying, matrix, adds_intercept, is_centred)


def _size(x: NDArray) -> NDArray:
    return np.sqrt(np.square(x).mean(0))


def _weights_of_one(x: NDArray) -> NDArray | None:
    """The w for which x w = 1, if there is one."""
    centre, spread = x.mean(0), np.ptp(x, axis=0)
    if len(constant := np.flatnonzero((spread <= _CONSTANT * np.abs(centre)) & (centre != 0))):
        return np.eye(len(centre))[constant[0]] / centre[constant[0]]
    if not len(centre):
        return None
    # Centring first tells a true constant from a column that merely has a large offset.
    spread = np.where(spread > 0, spread, 1)
    null = _null_space((x - centre) / spread)
    levels = null @ (centre / spread)
    if np.linalg.norm(levels) <= 10 * _COLLINEAR * (1 + np.linalg.norm(null * centre / spread)):
        return None
    return levels @ null / spread / (levels @ levels)


def _is_a_difference(parts: NDArray) -> bool:
    """Whether a constant comes from columns that cancel, as one quantity in two units does.

    Indicators and proportions add up to theirs, and are meant to stand in for the intercept.
    """
    least = 1e-6 * np.abs(parts).max()
    return bool((parts > least).any() and (parts < -least).any())


def _null_space(z: NDArray) -> NDArray:
    """Orthonormal rows v for which z v = 0."""
    _, values, vectors = np.linalg.svd(np.linalg.qr(z, mode="r"))
    return vectors[np.sum(values > _COLLINEAR * values.max()) :]


def _refuse_collinear(
    x: NDArray, standardise: NDArray, titles: list[str], sample: Sample, scalars: int
) -> None:
    null = _null_space(x @ standardise)
    if not len(null):
        return
    sizes = _size(x)
    parts = np.abs(standardise @ null[0]) * np.where(sizes > 0, sizes, 1)
    involved = np.flatnonzero(parts > 1e-6 * parts.max())
    count, _, p = sample.scalars.shape
    arguments = [f"scalars, of shape {(count, p)}"] * bool(p and involved[0] < scalars)
    arguments += [f"functional, of shape {sample.functional.shape}"] * bool(involved[-1] >= scalars)
    raise ValueError(
        f"The covariates in {', and '.join(arguments)}, are collinear: a combination of the "
        f"columns {[titles[k] for k in involved]} is zero on all {sample.used.any(1).sum()} "
        f"observed curves, so the {len(titles)} terms have rank {len(titles) - len(null)}. "
        "Drop a column, or add curves."
    )


def _refuse_common_curves(sample: Sample) -> None:
    """A function of time alone cannot be told from the intercept."""
    x = sample.functional[sample.used]
    times, first, index = np.unique(sample.t[sample.used], return_index=True, return_inverse=True)
    is_common = (x == x[first][index]).all(0)
    if 2 * len(times) <= len(x) and is_common.any():
        raise ValueError(
            f"functional, of shape {sample.functional.shape}, has the same values on every curve "
            f"in column {is_common.argmax()}, which is therefore collinear with the intercept. "
            "Drop it, or set intercept=False."
        )
