"""Scores of Gaussian predictions against the values that they predict."""

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import ndtr, ndtri


def score(truth: ArrayLike, mean: ArrayLike, std: ArrayLike) -> dict[str, float]:
    """RMSE, MAE, CRPS and coverage of the 95% interval, over arrays of one shape.

    >>> scores = score([1.0, 5.0], mean=[1.0, 1.0], std=[1.0, 1.0])
    >>> scores["mae"], scores["coverage"]
    (2.0, 0.5)
    """
    error = np.asarray(truth, dtype=float) - np.asarray(mean, dtype=float)
    std = np.asarray(std, dtype=float)
    return {
        "rmse": float(np.sqrt(np.mean(error**2))),
        "mae": float(np.mean(np.abs(error))),
        "crps": float(np.mean(_crps(error, std))),
        "coverage": float(np.mean(np.abs(error) <= ndtri(0.975) * std)),
    }


def _crps(error: NDArray, std: NDArray) -> NDArray:
    """σ (z (2Φ(z) - 1) + 2φ(z) - 1/√π) with z = error / σ, which tends to |error| as σ → 0."""
    certain = std == 0
    z = error / np.where(certain, 1.0, std)
    density = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
    crps = std * (z * (2 * ndtr(z) - 1) + 2 * density - 1 / np.sqrt(np.pi))
    return np.where(certain, np.abs(error), crps)
