"""Score `fill` with other variables and covariates, beside itself alone and boosted trees.

    python scripts/benchmarks/fill_jointly.py [--parts scores bands growth] [--cases NAME ...]
        [--methods alone jointly trees] [--seed 0]

The data are under $GPFDA_DATA/data/hard. The trees need the `benchmark` extra.
"""

import argparse
import warnings
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from dirty_data import FILES
from measuring import CUBES, Table, apart, cost
from scipy.ndimage import gaussian_filter

import gpfda_torch as gf


class Case(NamedTuple):
    file: str  # a key of FILES
    scored: tuple[str, ...]
    beside: tuple[str, ...] = ()  # filled with them
    covariates: tuple[str, ...] = ()


CASES = {
    "colorado": Case("colorado-stations", ("tmax",), ("tmin",), ("elevation",)),
    "beijing": Case("beijing", ("pm25", "no2"), ("pm10", "co", "o3")),
    "mato-grosso": Case("mato-grosso", ("mir",), ("blue", "red", "nir")),
    "vladivostok": Case("vladivostok", ("lst",), covariates=("elevation", "biome")),
    "madrid": Case("madrid", ("lst",), covariates=("elevation", "biome")),
    "chlorophyll": Case("chlorophyll", ("chlor_a",), covariates=("sst",)),
    "noise": Case("vladivostok", ("lst",), covariates=("noise",)),
}
BANDS = ["nir", "blue", "green", "red", "swir1", "swir2"]
COUNTS = (3, 6, 12)

# For each scored variable: its name, and the mean and 95% limits at its withheld cells.
Fills = Iterator[tuple[str, np.ndarray, np.ndarray, np.ndarray]]


def load(case: Case) -> xr.Dataset:
    data = xr.load_dataset(CUBES.parent / f"{FILES[case.file][0]}.nc").sortby("time")
    first = data[case.scored[0]]
    noise = np.random.default_rng(0).normal(size=first.shape)
    return data.assign(noise=(first.dims, noise))


def withheld(data: xr.Dataset, name: str) -> np.ndarray:
    return data[f"{name}_withheld"].notnull().values


def mask(data: xr.Dataset, names: tuple[str, ...]) -> xr.DataArray:
    both = [*names, *(f"{name}_withheld" for name in names)]
    return data[both].to_dataarray().notnull().any(["variable", "time"])


def at_withheld(result: xr.Dataset, data: xr.Dataset, name: str) -> tuple:
    mean, half = result[name], 1.96 * result[f"{name}_std"]
    limits = result.get(f"{name}_lower", mean - half), result.get(f"{name}_upper", mean + half)
    return name, *(part.values[withheld(data, name)] for part in (mean, *limits))


def alone(case: Case, data: xr.Dataset, seed: int) -> Fills:
    for name in case.scored:
        options = FILES[case.file][2]
        result = gf.fill(data[name], mask(data, (name,)), seed, progress=False, **options)
        yield at_withheld(result, data, name)


def jointly(case: Case, data: xr.Dataset, seed: int) -> Fills:
    options = {key: dict.fromkeys(case.scored, own) for key, own in FILES[case.file][2].items()}
    if case.covariates:
        options["covariates"] = data[list(case.covariates)]
    variables = data[[*case.scored, *case.beside]]
    result = gf.fill(variables, mask(data, case.scored), seed, progress=False, **options)
    for name in case.scored:
        yield at_withheld(result, data, name)


def trees(case: Case, data: xr.Dataset, seed: int) -> Fills:
    from trees import fill  # LightGBM is optional

    is_log = FILES[case.file][2].get("transform") == "log"
    forward, back = (np.log, np.exp) if is_log else (np.positive, np.positive)
    for name in case.scored:
        others = data[[*case.scored, *case.beside, *case.covariates]].drop_vars(name)
        mean, half = fill(forward(data[name]), others, withheld(data, name), seed)
        yield name, back(mean), back(mean - half), back(mean + half)


METHODS = {method.__name__: method for method in (alone, jointly, trees)}


def figures(data: xr.Dataset, name: str, *fill: np.ndarray) -> tuple[str, str]:
    truth, (mean, lower, upper) = data[f"{name}_withheld"].values[withheld(data, name)], fill
    inside = (lower <= truth) & (truth <= upper)
    return f"{gf.metrics.rmse(truth, mean):#.4g}", f"{inside.mean():.1%}"


def scores(args: argparse.Namespace) -> None:
    """The seconds are for all of a case's scored variables."""
    table = Table(["Case", "Variable", "Method"], ["RMSE", "Coverage", "Seconds"])
    for label in args.cases:
        data = load(CASES[label])
        for method in args.methods:
            with cost() as spent:
                fills = list(METHODS[method](CASES[label], data, args.seed))
            for fill in fills:
                table.add(label, fill[0], method, *figures(data, *fill), f"{spent['seconds']:.1f}")


def bands(args: argparse.Namespace) -> None:
    table = Table(["Harvard bands"], ["RMSE of nir", "Coverage", "Seconds", "Ratio"])
    one = Case("harvard", ("nir",))
    data, seconds = load(one), []
    gf.fill(simulated(1).v0, progress=False)  # so that neither run pays for the imports
    for method, case in ((alone, one), (jointly, one._replace(beside=tuple(BANDS[1:])))):
        with cost() as spent:
            (fill,) = method(case, data, args.seed)
        seconds.append(spent["seconds"])
        times = f"{seconds[-1]:.1f}", f"{seconds[-1] / seconds[0]:.2f}"
        table.add(str(1 + len(case.beside)), *figures(data, *fill), *times)


def simulated(count: int) -> xr.Dataset:
    """Noisy mixtures of three smooth fields, each variable under its own clouds."""
    rng, shape = np.random.default_rng(0), (16, 32, 32)

    def smooth(*widths: float) -> np.ndarray:
        field = gaussian_filter(rng.normal(size=shape), widths)
        return field / field.std()

    fields, variables = np.stack([smooth(1, w, w) for w in (1, 3, 6)], axis=-1), {}
    for j in range(count):
        values = fields @ rng.normal(size=3) + 0.2 * rng.normal(size=shape)
        variables[f"v{j}"] = ("time", "y", "x"), np.where(smooth(0, 3, 3) > 0.5, np.nan, values)
    time = pd.date_range("2020-06-01", periods=shape[0])
    return xr.Dataset(variables, {"time": time, "y": range(shape[1]), "x": range(shape[2])})


def _growth(count: int, seed: int) -> dict[str, float]:
    data, fill = simulated(count), gf.fill
    with cost() as spent:
        fill(data, seed=seed, progress=False)
    return spent


def growth(args: argparse.Namespace) -> None:
    table = Table(["Variables"], ["Seconds", "For each", "Peak GB"])
    for count in COUNTS:
        spent = apart(partial(_growth, count, args.seed))
        seconds = f"{spent['seconds']:.1f}", f"{spent['seconds'] / count:.1f}"
        table.add(str(count), *seconds, f"{spent['gigabytes']:.2f}")


def main() -> None:
    parts = {part.__name__: part for part in (scores, bands, growth)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--parts", nargs="+", choices=parts, default=["scores"])
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    with warnings.catch_warnings(action="ignore"):
        for part in args.parts:
            parts[part](args)
            print()


if __name__ == "__main__":
    main()
