"""A synthetic year of land temperatures under clouds, of any size, for the timing benchmarks."""

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter

DATES, COVER = 46, 0.4


def cloudy_cube(side: int, seed: int = 0) -> tuple[xr.DataArray, np.ndarray]:
    """The gappy cube, (DATES, side, side), and its values without the gaps.

    Terrain, weather and clouds have the same sizes in pixels whatever the `side`.
    """
    rng = np.random.default_rng(seed)
    frequency = np.hypot(np.fft.fftfreq(side)[:, None], np.fft.rfftfreq(side))

    def field(length: float, power: float) -> np.ndarray:
        spectrum = np.fft.rfft2(rng.standard_normal((side, side)))
        image = np.fft.irfft2(spectrum * (1 + (2 * np.pi * length * frequency) ** 2) ** -power)
        return image / image.std()

    days = 8 * np.arange(DATES)
    level, amplitude, weather = 2 * field(10, 0.75), 10 + field(20, 1), field(30, 1)
    truth, thickness = np.empty((2, DATES, side, side), dtype=np.float32)
    for date, day in enumerate(days):
        weather = 0.6 * weather + 0.8 * field(30, 1)
        season = amplitude * np.cos(2 * np.pi * day / 365.25)
        truth[date] = 290 + level - season + 2 * weather + rng.normal(0, 0.3, (side, side))
        thickness[date] = field(12, 1) + rng.normal(0, 0.5)
    observed = np.where(thickness < np.quantile(thickness, 1 - COVER), truth, np.nan)
    axis = 0.01 * np.arange(side)
    time = np.datetime64("2020-01-01", "ns") + days.astype("m8[D]")
    return xr.DataArray(observed, {"time": time, "lat": 40 + axis, "lon": axis}, name="v"), truth


def long_record(n_dates: int = 3000, side: int = 12) -> tuple[xr.DataArray, np.ndarray]:
    """The same for a small area on many consecutive days."""
    rng, shape = np.random.default_rng(0), (n_dates, side, side)

    def field(*lengths: float) -> np.ndarray:
        smooth = gaussian_filter(rng.standard_normal(shape), lengths, mode="wrap")
        return smooth / smooth.std()

    days = np.arange(n_dates)
    truth = 10 * np.cos(2 * np.pi * days / 365.25)[:, None, None] + rng.normal(size=shape[1:])
    truth += 2 * field(2, 4, 4) + 0.3 * rng.normal(size=shape)
    observed, axis = np.where(field(0, 3, 3) > 0.25, np.nan, truth), 0.01 * np.arange(side)
    time = np.datetime64("2010-01-01", "ns") + days.astype("m8[D]")
    return xr.DataArray(observed, {"time": time, "lat": 40 + axis, "lon": axis}, name="v"), truth
