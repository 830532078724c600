"""Where `fill` spends its time, and how near each hot path comes to a large matrix product.

    python scripts/benchmarks/fill_profile.py

It runs on one thread, on a synthetic cube. Only the operations that a path cannot do without are
counted, such as n³/3 for a Cholesky factor, and an exponential or a root counts as one.
"""

import argparse
import time
from collections import Counter
from collections.abc import Callable
from types import SimpleNamespace

import torch
from cloudy_cube import cloudy_cube
from measuring import Table, cost, matmul_rate

from gpfda_torch import fill
from gpfda_torch.cube.core import kernel
from gpfda_torch.cube.fit import likelihood, patches
from gpfda_torch.cube.predict import blocks, kriging, sweep

FIT, SEARCH, HISTORIES = "Fit to patches", "Blocks and neighbours", "History weights"
MATERN, ASSEMBLY, ELIMINATION = "Spatial correlations", "Blocks' covariances", "Elimination"

seconds: Counter[str] = Counter()
operations: Counter[tuple[str, torch.dtype]] = Counter()


def watch(owner: object, name: str, path: str, count: Callable | None = None, timed: bool = True):
    """Charge a function's seconds to a `path`, and the dtype and operations that `count` gives."""
    function = getattr(owner, name)

    def watched(*arguments):
        start = time.perf_counter()
        result = function(*arguments)
        seconds[path] += timed * (time.perf_counter() - start)
        if count:
            dtype, total = count(*arguments)
            operations[path, dtype] += total
        return result

    setattr(owner, name, watched)


def factor_and_inverse(covariance, *_):
    return covariance.dtype, covariance.numel() * covariance.size(-1)


def histories(covariance, observed, dates, excess):
    k, width = int(min(observed.sum(1).max(), (~observed).sum(1).max())), len(covariance)
    return covariance.dtype, len(observed) * (k**3 + 2 * k * width * (k + len(dates)))


def correlations(sites1, sites2, roots, dtype):
    return dtype, len(roots) * sites1[..., 0].numel() * sites2.size(1) * (2 * sites1.size(2) + 8)


def covariances(in_space, in_time, date, data, signal):
    products = 2 * len(in_space) * data.weights.numel() * sum(data.weights.shape[1:])
    return in_space.dtype, products + 6 * in_space.numel()


def elimination(joint):
    count, size, width = joint.shape
    return joint.dtype, count * size**2 * (size / 3 + width - size)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--side", type=int, default=162, help="of the cube; even")
    cube = cloudy_cube(parser.parse_args().side)[0]
    torch.set_num_threads(1)
    watch(patches, "minimise_in_batches", FIT)
    watch(likelihood, "factored_log_density", FIT, factor_and_inverse, timed=False)
    watch(blocks.BlockFinder, "on", SEARCH)
    watch(sweep, "history_weights", HISTORIES, histories)
    plain, watched = kernel.matern, SimpleNamespace(matern=kernel.matern)
    watch(watched, "matern", MATERN, correlations)
    # The fit, which alone needs gradients, is charged for its own correlations.
    kernel.matern = lambda *a: (plain if torch.is_grad_enabled() else watched.matern)(*a)
    watch(sweep, "krige", ASSEMBLY, covariances)
    watch(kriging, "eliminate_", ELIMINATION, elimination)
    with cost() as spent:
        fill(cube, progress=False)
    seconds[ASSEMBLY] -= seconds[ELIMINATION]  # which `krige` calls
    seconds["The rest"] = spent["seconds"] - seconds.total()

    rates = {dtype: matmul_rate(dtype) for dtype in (torch.float32, torch.float64)}
    table = Table(["Path"], ["Seconds", "Of the fill", "Of matmul"])
    for path in (FIT, SEARCH, HISTORIES, MATERN, ASSEMBLY, ELIMINATION, "The rest"):
        ideal = sum(operations[path, dtype] / rate for dtype, rate in rates.items())
        own, share = seconds[path], seconds[path] / spent["seconds"]
        table.add(path, f"{own:.1f}", f"{share:.0%}", f"{ideal / own:.0%}" if ideal else "")
    print("\nGFLOP/s:", ", ".join(f"{rate / 1e9:.0f} in {dtype}" for dtype, rate in rates.items()))


if __name__ == "__main__":
    main()
