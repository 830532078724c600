"""A small sea under clouds, with ways to spoil it and real extremes to add to it."""

from functools import cache

import numpy as np
from scipy.ndimage import binary_dilation, gaussian_filter

SHAPE = N_DATES, SIDE, _ = 14, 40, 40
SITES = np.indices((SIDE, SIDE)).reshape(2, -1).T.astype(float)
TIMES = np.arange(float(N_DATES))
DATE, ROW, COLUMN = np.indices(SHAPE).reshape(3, N_DATES, -1)


def smooth(seed, *widths):
    surface = gaussian_filter(np.random.default_rng(seed).normal(size=SHAPE), widths)
    return (surface / surface.std()).reshape(N_DATES, -1)


TRUTH = 15 + smooth(0, 99, 3, 3) + 0.6 * smooth(1, 1.5, 5, 5) + 0.1 * smooth(2, 0, 0, 0)
CLOUD = smooth(3, 0, 4, 4) > 0.6
CLEAN = np.where(CLOUD, np.nan, TRUTH)
RIM = binary_dilation(CLOUD.reshape(SHAPE), np.ones((1, 5, 5))).reshape(CLOUD.shape) & ~CLOUD


@cache
def patches(seed=4, where="rims"):
    """3% of the readings, in patches."""
    height = np.where(RIM if where == "rims" else ~CLOUD, smooth(seed, 0, 1.2, 1.2), -9)
    return height > np.quantile(height[~CLOUD], 0.97)


def spoiled(bad, size):
    return CLEAN + bad * size * np.random.default_rng(5).uniform(0.5, 1.5, bad.shape)


def rmse(mean):
    return np.sqrt(np.mean((mean - TRUTH)[CLOUD] ** 2))


def bump(width):
    """A round one that drifts."""
    return np.exp(-((ROW - 8 - 2 * DATE) ** 2 + (COLUMN - 30 + DATE) ** 2) / (2 * width**2))


EXTREMES = {
    "plume": 40 * bump(2.0),
    "narrow storm": 25 * bump(1.0) * (DATE % 4 == 1),
    "cold eddy": -6 * bump(2.5),
    "moving front": 3 * np.tanh((ROW + 3 * np.sin(COLUMN / 5 + DATE) - 10 - 1.5 * DATE) / 0.7),
    "blooms": np.exp(1.5 * smooth(6, 0.5, 2, 2)),
    "heat wave": 30.0 * (DATE == 6),
    "hot spot": 30.0 * ((ROW == 20) & (COLUMN == 20)),
}
