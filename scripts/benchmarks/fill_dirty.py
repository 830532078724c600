"""Score `fill` on real data with bad readings added, beside a fill that believes them all.

    python scripts/benchmarks/fill_dirty.py [--parts clean wild patches quality] [--seeds 0 1 2]

The data are under $GPFDA_DATA/data, and dirty_data.py has the recipes. Figures are means over the
seeds, which change both the contamination and the fit.
"""

import argparse
import warnings
from collections.abc import Iterator

import dirty_data as data
import numpy as np
from measuring import Table, cost

import gpfda_torch as gf

CLEAN = ["maine", "ostia", "colorado", "heaton", "ncar", "ozone", "tmax", "co", "rain"]
WILD = ["maine", "ostia", "heaton", "ncar", "tmax"]
# The cube, the bias, and the patches' width and reach from a gap, in pixels.
PATCHES = [
    ("maine", -4, 1.2, 2),
    ("ostia", -2, 1.2, 2),
    ("maine", 2, 1.2, 2),
    ("maine", -4, 3, np.inf),
    ("madrid", -5, 1.2, 2),
    ("vladivostok", 3, 1.2, 2),
]
TRUST = {"outliers": "trust"}

Runs = Iterator[tuple[str, str, data.Case, dict]]  # two labels, the data, and further options


def clean(seed: int, names: list[str] | None) -> Runs:
    for name in names or CLEAN:
        yield name, "default", data.load(name), {}
        yield name, "trust", data.load(name), TRUST


def wild(seed: int, names: list[str] | None) -> Runs:
    for name in names or WILD:
        case = data.with_wild_values(data.load(name), np.random.default_rng(seed))
        yield f"{name}, ten wild values", "default", case, {}


def patches(seed: int, names: list[str] | None) -> Runs:
    for name, size, width, reach in PATCHES:
        if names is None or name in names:
            case, rng = data.load(name), np.random.default_rng(seed)
            case = data.shifted(case, data.patches(case, rng, width, reach), size, rng)
            label = f"{name}, {size:+} K {'at rims' if reach < np.inf else 'in wide patches'}"
            yield label, "default", case, {}
            yield label, "trust", case, TRUST


def quality(seed: int, names: list[str] | None) -> Runs:
    for name, size, *_ in PATCHES[:2]:
        case, rng = data.load(name), np.random.default_rng(seed)
        bad = data.patches(case, rng)
        marked = bad | data.patches(case, rng, avoid=bad)
        case, label = data.shifted(case, bad, size, rng), f"{name}, marked with false alarms"
        yield label, "quality=", case, {"quality": case.observed.copy(data=marked.astype(int))}
        yield label, "marked removed", case._replace(observed=case.observed.where(~marked)), {}
    case = data.load("garnica")
    yield "garnica", "quality=", case, {"quality": case.observed.reliability}
    yield "garnica", "default", case, {}


def measure(case: data.Case, options: dict, seed: int) -> list[float]:
    options = {"outliers": "flag", **case.options, **options}
    with cost() as spent, warnings.catch_warnings(action="ignore"):
        result = gf.fill(case.observed.rename("v"), case.mask, seed, progress=False, **options)
    scored = np.isfinite(case.withheld)
    truth, mean, std = case.withheld[scored], result.v.values[scored], result.v_std.values[scored]
    inside = np.abs(truth - mean) <= 1.96 * std
    if "v_lower" in result:
        inside = (result.v_lower.values[scored] <= truth) & (truth <= result.v_upper.values[scored])
    doubted = float(result.v_outlier.sum()) if "v_outlier" in result else 0
    return [gf.metrics.rmse(truth, mean), inside.mean(), doubted, spent["seconds"]]


def main() -> None:
    parts = {part.__name__: part for part in (clean, wild, patches, quality)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    parser.add_argument("--data", nargs="+", choices=[*data.FILES, *data.TABLES], metavar="NAME")
    args = parser.parse_args()
    table = Table(["Data", "Fill"], ["RMSE", "Coverage", "Doubted", "Seconds"])
    for part in args.parts:
        for runs in zip(*(parts[part](seed, args.data) for seed in args.seeds), strict=True):
            figures = [measure(*run[2:], seed) for run, seed in zip(runs, args.seeds, strict=True)]
            rmse, coverage, doubted, seconds = np.mean(figures, axis=0)
            table.add(
                *runs[0][:2], f"{rmse:#.4g}", f"{coverage:.1%}", f"{doubted:,.0f}", f"{seconds:.1f}"
            )


if __name__ == "__main__":
    main()
