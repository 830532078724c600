"""A synthetic year of land temperatures under clouds, of any size, for the timing benchmarks."""

import numpy as np
import xarray as xr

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
