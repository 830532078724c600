"""Time `fill` on a 512 x 512 x 46 cube with 40% cloud, and on one with a tenth of the cells.

    python scripts/benchmarks/fill_scale.py

Each fill runs alone in a fresh process. Peak memory includes the cube and its true values.
"""

import argparse
from functools import partial

from cloudy_cube import DATES, cloudy_cube
from measuring import Table, apart, cost

from gpfda_torch import fill
from gpfda_torch.metrics import score


def measure(side: int) -> dict[str, float]:
    cube, truth = cloudy_cube(side)
    with cost() as spent:
        result = fill(cube, progress=False)
    gaps = result["v_filled"].values
    scores = score(truth[gaps], result["v"].values[gaps], result["v_std"].values[gaps])
    return {"gaps": gaps.sum(), **spent, **scores}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--side", type=int, default=512, help="of the larger cube; even")
    side = parser.parse_args().side
    figures = ["Gaps", "RMSE", "Coverage", "Seconds", "Times the first", "Peak memory (GB)"]
    table, first = Table(["Cube"], figures), None
    for size in (2 * round(side / 10**0.5 / 2), side):
        run = apart(partial(measure, size))
        first = first or run["seconds"]
        table.add(
            f"{size} x {size} x {DATES}",
            f"{run['gaps']:,}",
            f"{run['rmse']:.3f}",
            f"{run['coverage']:.1%}",
            f"{run['seconds']:.1f}",
            f"{run['seconds'] / first:.1f}",
            f"{run['gigabytes']:.2f}",
        )


if __name__ == "__main__":
    main()
