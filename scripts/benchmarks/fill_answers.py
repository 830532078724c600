"""Score the joint draws, the smooth field, chosen dates and the seams between blocks.

    python scripts/benchmarks/fill_answers.py [--parts draws smooth dates] [--cubes NAME ...]
        [--draws 40] [--seed 0]

The real cubes are under $GPFDA_DATA/data/cubes.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
import xarray as xr
from dirty_data import load
from measuring import Table, cost
from scipy.ndimage import distance_transform_edt, gaussian_filter
from scipy.special import ndtri

import gpfda_torch as gf

Z = ndtri(0.975)
FEWEST = 4  # hidden cells in a mean


def totals(cube: np.ndarray, side: int | None) -> np.ndarray:
    """Over the squares of each date of (..., T, H, W), or with None over each pixel's dates."""
    if side is None:
        return cube.sum(axis=-3, dtype=float)
    for axis in (-2, -1):
        cube = np.add.reduceat(cube, np.arange(0, cube.shape[axis], side), axis, dtype=float)
    return cube


def of_means(errors: np.ndarray, hidden: np.ndarray, side: int | None) -> str:
    """The coverage, and the median error over that stated, from the draws' `errors`."""
    means = totals(np.where(hidden, errors, 0), side)[:, totals(hidden, side) >= FEWEST]
    ratios = np.abs(means.mean(axis=0)) / means.std(axis=0, ddof=1)
    return f"{np.mean(ratios < Z):.1%}, {np.median(ratios) / ndtri(0.75):.2f}"


def steps(cube: np.ndarray) -> float:
    """The root mean square difference between adjacent pixels."""
    return np.sqrt(np.mean([np.nanmean(np.diff(cube, axis=axis) ** 2) for axis in (-2, -1)]))


def seams(std: np.ndarray, gaps: np.ndarray) -> float:
    """The 99th percentile of the second difference of log std along rows, deep in the gaps."""
    depth = np.stack([distance_transform_edt(gap) if not gap.all() else 99 * gap for gap in gaps])
    return np.nanpercentile(np.abs(np.diff(np.log(std), 2))[depth[..., 1:-1] > 6], 99)


def draws(args: argparse.Namespace) -> None:
    columns = ["6 x 6", "48 x 48", "A pixel's dates", "Neighbours", "Spread", "Seams", "Time"]
    table = Table(["Cube"], columns)
    gf.fill(simulated(0.3, 0)[1][:4, :16, :16], draws=2, progress=False)  # pays for the imports
    for name in args.cubes:
        observed, withheld, mask, _ = load(name)
        seconds = []
        for count in (0, args.draws):
            with cost() as spent:
                result = gf.fill(observed.rename("v"), mask, args.seed, draws=count, progress=False)
            seconds.append(spent["seconds"])
        drawn, std, hidden = result.v_draws.values, result.v_std.values, np.isfinite(withheld)
        spread = drawn[:, hidden].std(axis=0, ddof=1) / std[hidden]
        table.add(
            name,
            *(of_means(drawn - withheld, hidden, side) for side in (6, 48, None)),
            f"{steps(np.where(hidden, drawn, np.nan)) / steps(withheld):.2f}",
            f"{np.median(spread):.2f}",
            f"{seams(std, observed.isnull().values):.2f}",
            f"{seconds[1] / seconds[0]:.1f}",
        )


def simulated(noise: float, seed: int, width: float = 4) -> tuple[np.ndarray, xr.DataArray]:
    """A field of unit variance, and its noisy readings under clouds."""
    rng, shape = np.random.default_rng(seed), (24, 48, 48)

    def smooth(*widths: float) -> np.ndarray:
        field = gaussian_filter(rng.normal(size=shape), widths, mode="wrap")
        return field / field.std()

    truth = 0.8 * smooth(1.5, width, width) + 0.6 * smooth(20, width / 2, width / 2)
    values = np.where(smooth(0, 4, 4) > 0.5, np.nan, truth + noise * rng.normal(size=shape))
    coords = {"time": pd.date_range("2020-06-01", periods=shape[0]), "y": range(48), "x": range(48)}
    return truth, xr.DataArray(values, coords, name="v")


def smooth(args: argparse.Namespace) -> None:
    columns = ["Error over the noise's", "Coverage at readings", "In gaps", "Fitted noise"]
    table = Table(["Noise", "Width in pixels"], columns)
    for noise, width in ((0.1, 4), (0.3, 4), (1.0, 4), (0.3, 8)):
        truth, data = simulated(noise, args.seed, width)
        result, seen = gf.fill(data, smooth=True, progress=False), data.notnull().values
        error = result.v_smooth.values - truth
        inside = np.abs(error) < Z * result.v_smooth_std.values
        table.add(
            str(noise),
            str(width),
            f"{np.sqrt(np.mean(error[seen] ** 2)) / noise:.2f}",
            *(f"{inside[cells].mean():.1%}" for cells in (seen, ~seen)),
            f"{result.v_std.values[seen].mean():.3f}",
        )


def dates(args: argparse.Namespace) -> None:
    """Whole dates are left out of the input, and asked for."""
    table = Table(["Cube", "Asked for"], ["RMSE", "Coverage", "Linear in time", "Pixel's mean"])
    for name in args.cubes:
        observed, _, mask, _ = load(name)
        index = np.arange(len(observed))
        for label, asked in (
            ("Every third date", index % 3 == 1),
            ("The last quarter", index >= 0.75 * len(index)),
        ):
            given, truth = observed[~asked].rename("v"), observed[asked]
            result = gf.fill(given, mask, args.seed, times=truth.time, progress=False)
            gappy = observed.where(xr.DataArray(~asked, dims="time"))
            linear = (
                gappy.to_series()
                .unstack(gappy.dims[1:])
                .interpolate("time", limit_direction="both")
            )
            rivals = linear.stack([0, 1]).to_xarray().reindex_like(truth), given.mean("time")
            known = (truth.notnull() & given.notnull().any("time")).values
            errors = [(truth - guess).values[known] for guess in (result.v, *rivals)]
            rmse = [f"{np.sqrt(np.mean(error**2)):#.3g}" for error in errors]
            coverage = np.mean(np.abs(errors[0]) < Z * result.v_std.values[known])
            table.add(name, label, rmse[0], f"{coverage:.1%}", *rmse[1:])


def main() -> None:
    parts = {part.__name__: part for part in (draws, smooth, dates)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--cubes", nargs="+", default=["maine", "colorado", "ostia"])
    parser.add_argument("--draws", type=int, default=40)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    with warnings.catch_warnings(action="ignore"):
        for part in args.parts:
            parts[part](args)
            print()


if __name__ == "__main__":
    main()
