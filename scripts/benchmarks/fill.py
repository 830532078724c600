"""Score `fill` beside pyDINEOF, GPBoost and linear interpolation in time, as a Markdown table.

    scripts/setup
    .venv/bin/python -m pip install --constraint constraints.txt pyDINEOF gpboost
    .venv/bin/python scripts/benchmarks/fill.py

The cubes are the NetCDF files of $GPFDA_DATA/data/cubes (by default, GPFDA_DATA is ../shared beside
the checkout). Each holds `observed`, to fit on, and `withheld`, to score on.

Each method runs alone in a fresh process. Seconds leave out imports and reading; peak memory is the
whole process's resident set, so it leaves out a GPU's. Cells that a peer leaves empty count as the
overall mean. The CRPS of a method without uncertainty is its mean absolute error.
"""

import argparse
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr
from measuring import CUBES, Failed, Table, apart, cost

from gpfda_torch.eo.arrays.dates import read_times
from gpfda_torch.metrics import score

# From the observed values and the mask to a mean and, if the method has one, a standard deviation.
Filler = Callable[[xr.DataArray, xr.DataArray], tuple[xr.DataArray, xr.DataArray | None]]

FIGURES = ["RMSE", "CRPS", "Coverage", "Seconds", "Peak memory (GB)"]


class NotApplicable(Exception):
    """The method cannot be used on this cube."""


def load_gpfda(device: str | None) -> Filler:
    from gpfda_torch import fill

    def run(observed, mask):
        result = fill(observed, mask, device=device, progress=False)
        return result["observed"], result["observed_std"]

    return run


def load_dineof(device: str | None) -> Filler:
    from pydineof import run_2D

    def run(observed, mask):
        ncv = 26
        if observed.sizes["time"] <= ncv:
            raise NotApplicable(f"needs over {ncv} dates")
        filled = run_2D(in_days(observed), mask, nev=20, ncv=ncv, seed=0)
        return filled.assign_coords(time=observed.time), None

    return run


def load_gpboost(device: str | None) -> Filler:
    from gpboost import GPModel

    def run(observed, mask):
        if observed.sizes["time"] > 1:
            raise NotApplicable("run on one image only")
        axes = [observed[name].broadcast_like(observed) for name in mask.dims]
        places = np.column_stack([axis.values.ravel() for axis in axes])
        places -= places.mean(axis=0)
        plane = np.column_stack([np.ones(len(places)), places])
        mean, std = observed.values.astype(float).ravel(), np.zeros(observed.size)
        seen = ~np.isnan(mean)
        gaps = ~seen & mask.broadcast_like(observed).values.ravel()
        model = GPModel(
            gp_coords=places[seen],
            cov_function="exponential",
            gp_approx="vecchia",
            num_neighbors=20,
        )
        model.fit(y=mean[seen], X=plane[seen])
        result = model.predict(gp_coords_pred=places[gaps], X_pred=plane[gaps], predict_var=True)
        mean[gaps], std[gaps] = result["mu"], np.sqrt(result["var"])
        return tuple(observed.copy(data=array.reshape(observed.shape)) for array in (mean, std))

    return run


def load_linear(device: str | None) -> Filler:
    def run(observed, mask):
        if observed.sizes["time"] < 2:
            raise NotApplicable("needs two dates")
        days = in_days(observed).time.values

        def interpolate(series):
            seen = ~np.isnan(series)
            return np.interp(days, days[seen], series[seen]) if seen.any() else series

        filled = np.apply_along_axis(interpolate, observed.get_axis_num("time"), observed.values)
        return observed.copy(data=filled), None

    return run


METHODS = {
    "gpfda": load_gpfda,
    "dineof": load_dineof,
    "gpboost": load_gpboost,
    "linear": load_linear,
}


def in_days(cube: xr.DataArray) -> xr.DataArray:
    return cube.assign_coords(time=read_times(cube.time)[0])


def measure(path: Path, method: str, device: str | None) -> list[str]:
    """The figures of one row, measured in this process."""
    cube = xr.load_dataset(path).sortby("time")
    observed, withheld = cube["observed"], cube["withheld"]
    mask = (observed.notnull() | withheld.notnull()).any("time")
    run = METHODS[method](device)

    try:
        with cost() as spent:
            mean, std = run(observed, mask)
    except NotApplicable as reason:
        return [str(reason)]

    def at_withheld(array):
        aligned = array.reindex_like(withheld).transpose(*withheld.dims)
        return aligned.values[withheld.notnull().values]

    if std is None:
        mean = mean.fillna(observed.mean())
    scores = score(at_withheld(withheld), at_withheld(mean), 0 if std is None else at_withheld(std))
    return [
        f"{scores['rmse']:.3f}",
        f"{scores['crps']:.3f}",
        "" if std is None else f"{scores['coverage']:.1%}",
        f"{spent['seconds']:.1f}",
        f"{spent['gigabytes']:.2f}",
    ]


def main() -> int:
    cubes = sorted(path.stem for path in CUBES.glob("*.nc"))

    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--cubes", nargs="+", choices=cubes, default=cubes, metavar="NAME")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--repeats", type=int, default=1, help="to show the run of median time")
    parser.add_argument("--device", help="the torch device for gpfda, such as cuda")
    args = parser.parse_args()
    if not cubes:
        sys.exit(f"There are no cubes in {CUBES}. Set GPFDA_DATA to the folder above data/cubes.")

    table = Table(["Cube", "Method"], FIGURES)
    failed = False
    for cube in args.cubes:
        runs: dict[str, list[list[str]]] = {method: [] for method in args.methods}
        for method in args.methods * args.repeats:  # in turn, so that all meet the same noise
            try:
                figures = apart(partial(measure, CUBES / f"{cube}.nc", method, args.device))
            except Failed as reason:
                figures, failed = [str(reason)], True
            runs[method].append(figures)
        for method, rows in runs.items():
            rows.sort(key=lambda row: float(row[FIGURES.index("Seconds")]) if row[1:] else 0)
            table.add(cube, method, *rows[len(rows) // 2])
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
