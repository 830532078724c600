"""Measure the inference methods, as Markdown tables and a plot of error against time.

    .venv/bin/python scripts/benchmarks/inference.py --studies smooth rough heaton

Each run has a fresh process and a time limit, and one that fails or is stopped says so in its row.
Seconds leave out imports and reading. Peak memory is the whole process's resident set, so it leaves
out a GPU's. KeOps compiles its formulas on first use, so time a second run. The cubes are
in $GPFDA_DATA/data/cubes (by default, GPFDA_DATA is ../shared beside the checkout).
"""

import argparse
import sys
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import inference_runs as runs
from measuring import Failed, Table, apart

import gpfda_torch as gf

COLUMNS = {
    "smse": ("SMSE", "{:.4f}"),
    "msll": ("MSLL", "{:.2f}"),
    "rmse": ("RMSE", "{:.3f}"),
    "crps": ("CRPS", "{:.3f}"),
    "coverage": ("Coverage", "{:.1%}"),
    "converged": ("Converged", "{}"),
    "likelihood": ("Log likelihood per point", "{:.8f}"),
    "error": ("Relative error in 20 rows", "{:.0e}"),
    "step": ("Seconds per step", "{:.2f}"),
    "seconds": ("Seconds", "{:.1f}"),
    "gigabytes": ("Peak memory (GB)", "{:.2f}"),
}
SCORES = ("rmse", "crps", "coverage", "converged", "seconds", "gigabytes")
LIBRARIES = ["gpfda_torch.models.gpr.estimator", "scipy.stats", "xarray"]
METHODS = {
    "SD": gf.SubsetOfData,
    "SD, nearest": partial(gf.SubsetOfData, selection="nearest"),
    "SR": gf.SubsetOfRegressors,
    "Nyström": gf.Nystrom,
    "Vecchia": gf.Vecchia,
}


class Run(NamedTuple):
    method: str
    m: int | None
    measure: Callable[..., runs.Figures]  # takes the device
    limit: float = 60


class Study(NamedTuple):
    title: str
    note: str
    columns: tuple[str, ...]
    runs: list[Run]


def each_method(measure: Callable[..., runs.Figures], sizes: list[int], *args: object) -> list[Run]:
    pairs = zip(METHODS.items(), sizes, strict=True)
    return [Run(name, m, partial(measure, method(m), *args)) for (name, method), m in pairs]


def konzen(name: str, a: float, quick: bool) -> Study:
    shape = (10, 8) if quick else (50, 40)
    grid = [[20] * 5] if quick else [[m] * 4 + [k] for m, k in ((100, 10), (200, 20), (600, 40))]
    approximate = [run for sizes in grid for run in each_method(runs.konzen, sizes, a, shape)]
    keops = partial(runs.konzen, gf.KeOps(), a, shape, known=True)
    return Study(
        f"Konzen's study 3.6, {name}",
        f"One data set of 100 surfaces on a {shape[0]} x {shape[1]} unit grid, with a tenth of the "
        "points held out. MSLL uses the variance of a new measurement.",
        ("smse", "msll", "converged", "seconds"),
        [
            Run("Exact", None, partial(runs.konzen, "exact", a, shape)),
            *sorted(approximate, key=lambda run: list(METHODS).index(run.method)),
            Run("KeOps, true parameters", None, keops, 120),
        ],
    )


def heaton(quick: bool) -> Study:
    sizes = [20] * 5 if quick else [1000, 400, 200, 200, 30]
    cells = (200, 50) if quick else (None, None)
    n, n_test = (200, 50) if quick else (2000, 200)
    keops = partial(runs.heaton, gf.KeOps(), n, n_test)
    return Study(
        "Heaton's image",
        "A plane plus an exponential kernel, fitted and scored on the competition's split.",
        SCORES,
        [
            *each_method(runs.heaton, sizes, *cells),
            Run(f"KeOps, {n:,} cells, scored on {n_test}", None, keops, 120),
        ],
    )


def colorado(quick: bool) -> Study:
    m, steps, stride = (10, 2, 10) if quick else (150, 10, 1)
    return Study(
        "CPACEKernel on the Colorado cube",
        f"{20_000 // stride**2:,} sites, three Nyström score kernels, {steps} steps of Adam (not "
        "to convergence), and the means of the withheld cells.",
        ("rmse", "likelihood", "step", "seconds", "gigabytes"),
        [
            Run(backend, m, partial(runs.colorado, backend, m, steps, stride), 180)
            for backend in ("torch", "keops")
        ],
    )


def scattered(quick: bool) -> Study:
    n, sizes = (200, [20] * 5) if quick else (50_000, [1000, 400, 200, 200, 30])
    return Study(
        f"{n:,} scattered points",
        "A whole fit, and predictions at up to 10,000 points whose noise is 0.2. KeOps is left "
        "out: each of its iterations is a product like that of the Gibbs study.",
        SCORES,
        each_method(runs.scattered, sizes, n),
    )


def million(quick: bool) -> Study:
    n, m = (300, 20) if quick else (1_000_000, 500)
    return Study(
        f"Memory at {n:,} points",
        "Vecchia does a whole fit. SR takes its parameters from 500 points, and computes one "
        "likelihood and gradient on all. Both then predict at up to 10,000 points.",
        SCORES,
        [
            Run("SR, one step", m, partial(runs.one_step, gf.SubsetOfRegressors(m), n), 600),
            Run("Vecchia", 30, partial(runs.scattered, gf.Vecchia(30), n), 600),
        ],
    )


def inducing(quick: bool) -> Study:
    n, m = (1000, 20) if quick else (20_000, 500)
    return Study(
        "SR beside GPyTorch",
        f"The likelihood of {n:,} points and its gradient, with the same fixed inducing points: "
        "the median of three. InducingPointKernel's trace term is left out of the objective.",
        ("likelihood", "step", "gigabytes"),
        [
            Run(which, m, partial(runs.likelihood_step, which, n, m))
            for which in ("SubsetOfRegressors", "NystromKernel", "InducingPointKernel")
        ],
    )


def gibbs(quick: bool) -> Study:
    n = 1000 if quick else 50_000
    return Study(
        "A product with a Gibbs kernel",
        f"{n:,} points in two dimensions, in float64, after compilation.",
        ("error", "seconds", "gigabytes"),
        [
            Run(backend, None, partial(runs.gibbs_product, backend, n), 120)
            for backend in ("keops", "torch")
        ],
    )


STUDIES = {
    "smooth": partial(konzen, "smooth", 0.1),
    "rough": partial(konzen, "rough", 1.0),
    **{study.__name__: study for study in (heaton, colorado, scattered, million, inducing, gibbs)},
}
Results = list[tuple[Run, runs.Figures]]


def report(study: Study, device: str, quick: bool) -> tuple[Results, bool]:
    """Print the study's table. Return the runs that finished, and whether any failed."""
    print(f"\n## {study.title}\n\n{study.note}\n")
    table = Table(["Method", "m"], [COLUMNS[key][0] for key in study.columns])
    preload = [] if "gigabytes" in study.columns and not quick else LIBRARIES
    results, failed = [], False
    for run in study.runs:
        try:
            figures = apart(partial(run.measure, device), run.limit, preload)
        except (Failed, TimeoutError) as reason:
            cells = [str(reason)]
            failed |= isinstance(reason, Failed)
        else:
            results.append((run, figures))
            cells = [
                COLUMNS[k][1].format(figures[k]) if k in figures else "" for k in study.columns
            ]
        table.add(run.method, str(run.m or ""), *cells)
    return results, failed


def draw(panels: list[tuple[Study, Results]], path: Path) -> None:
    """Each study's first column against seconds, with a line through each method's values of m."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogLocator, NullFormatter

    columns, rows = min(len(panels), 2), (len(panels) + 1) // 2
    figure = Figure(figsize=(6 * columns, 4 * rows), layout="constrained")
    colours = {name: f"C{k}" for k, name in enumerate([*METHODS, "Exact"])}
    for k, (study, results) in enumerate(panels, start=1):
        axes, error, lines = (
            figure.add_subplot(rows, columns, k),
            study.columns[0],
            defaultdict(list),
        )
        for run, figures in results:
            point = figures["seconds"], figures[error]
            lines[run.method].append(point)
            if run.method != "Nyström":  # its means are those of SR
                axes.annotate(run.m or "", point, (5, 4), textcoords="offset points", fontsize=8)
        for method, points in lines.items():
            style = "x:" if method == "Nyström" else "o-"
            axes.plot(*zip(*points, strict=True), style, c=colours.get(method, "k"), label=method)
        axes.margins(0.1)
        axes.set_xscale("log")
        errors = [figures[error] for _, figures in results]
        axes.set_yscale("log" if max(errors) > 5 * min(errors) else "linear")
        for axis in (axes.xaxis, axes.yaxis):
            if axis.get_scale() == "log":
                axis.set(major_locator=LogLocator(subs=(1, 2, 5)), minor_formatter=NullFormatter())
                axis.set_major_formatter("{x:g}")
        axes.set(title=study.title, xlabel="Seconds to fit and predict", ylabel=COLUMNS[error][0])
        axes.legend(fontsize=8)
    figure.savefig(path, dpi=110)


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--studies", nargs="+", choices=STUDIES, default=list(STUDIES))
    parser.add_argument("--device", default="cpu", help="a torch device, such as cuda")
    parser.add_argument("--plot", type=Path, default=Path("inference.png"), help="where to draw")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to see that it runs")
    args = parser.parse_args()
    if not args.plot.parent.is_dir():
        parser.error(f"there is no folder {args.plot.parent} for the plot")
    if args.quick:
        print("A quick run on tiny data: its figures mean nothing.")

    panels, any_failed = [], False
    for name in args.studies:
        study = STUDIES[name](args.quick)
        results, failed = report(study, args.device, args.quick)
        any_failed |= failed
        if results and name in ("smooth", "rough", "heaton", "scattered"):
            panels.append((study, results))
            draw(panels, args.plot)  # after each study, so that an interruption loses little
    return int(any_failed)


if __name__ == "__main__":
    sys.exit(main())
