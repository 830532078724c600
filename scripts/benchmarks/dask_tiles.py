"""Fill a cube four times as large as the memory of the two Dask workers together, into Zarr.

It measures that tiles stream through workers that could never hold the cube. It does not measure
the speed of kriging: the cube is synthetic, generated chunk by chunk, and has few gaps. Its values
are multiples of 1/64, so that the output compresses. The output goes to a temporary folder.

    python scripts/benchmarks/dask_tiles.py [--chunks 35] [--memory 1.0]
"""

import argparse
import os
import resource
import sys
import tempfile
import time
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import xarray as xr
from distributed import Client, LocalCluster
from measuring import Table
from zarr.codecs import BloscCodec

import gpfda_torch as gf

DATES, SIDE, WORKERS = 8, 320, 2
NOISE = 0.1


def is_cloudy(row: int, column: int) -> bool:
    return row % 6 == column % 6 == 1


def truth(row: int, column: int) -> np.ndarray:
    """One chunk of two travelling waves with noise, (DATES, SIDE, SIDE)."""
    t, y, x = np.ogrid[:DATES, :SIDE, :SIDE]
    y, x = y + row * SIDE, x + column * SIDE
    values = np.sin(x / 23 + t / 3) * np.cos(y / 31) + np.sin(y / 11 - t / 5) * np.cos(x / 17)
    values += NOISE * np.random.default_rng([row, column]).standard_normal(values.shape, "f4")
    return np.round(64 * values) / 64


def observed(block_id: tuple[int, int, int]) -> np.ndarray:
    """The same, in one chunk of 36 with a drifting cloud that its western edge cuts."""
    values = truth(*block_id[1:])
    if is_cloudy(*block_id[1:]):
        t, y, x = np.ogrid[:DATES, :SIDE, :SIDE]
        values[np.hypot(y - 40 * t - 15, x - 4) < 12] = np.nan
    return values


def make_cube(chunks: int) -> xr.DataArray:
    sides, axis = (SIDE,) * chunks, np.arange(chunks * SIDE) * 1000.0
    values = da.map_blocks(observed, chunks=((DATES,), sides, sides), meta=np.empty((0, 0, 0)))
    return xr.DataArray(values, {"time": np.arange(DATES), "y": axis, "x": axis}, name="v")


def score(store: Path, chunks: int) -> dict[str, float]:
    """The scores of what was written, in every chunk that has gaps."""
    result, columns = xr.open_zarr(store, chunks=None, consolidated=False), []
    for row, column in (place for place in np.ndindex(chunks, chunks) if is_cloudy(*place)):
        y, x = (slice(SIDE * i, SIDE * (i + 1)) for i in (row, column))
        part, gaps = result.isel(y=y, x=x), np.isnan(observed((0, row, column)))
        columns.append([truth(row, column)[gaps], part.v.values[gaps], part.v_std.values[gaps]])
    table = np.hstack(columns)
    return {"gaps": table.shape[1], **gf.metrics.score(*table)}


def peak_gigabytes() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak * (1 if sys.platform == "darwin" else 1024) / 1e9


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--chunks", type=int, default=35, help="along each side; at least 2")
    parser.add_argument("--memory", type=float, default=1.0, help="GB for each worker")
    args = parser.parse_args()

    cube = make_cube(args.chunks)
    with (
        tempfile.TemporaryDirectory() as folder,
        dask.config.set({"temporary-directory": folder}),
        LocalCluster(
            n_workers=WORKERS,
            threads_per_worker=1,
            memory_limit=int(args.memory * 1e9),
            host="127.0.0.1",
            dashboard_address=None,
        ) as cluster,
        Client(cluster) as client,
    ):
        store, processes = Path(folder) / "filled.zarr", set(client.run(os.getpid).values())
        start = time.perf_counter()
        result = gf.fill(cube, progress=False)
        fitted = time.perf_counter()
        quick = {name: {"compressors": [BloscCodec(cname="lz4")]} for name in result.data_vars}
        result.to_zarr(store, encoding=quick, consolidated=False)
        written = time.perf_counter()
        peak, own_peak = max(client.run(peak_gigabytes).values()), peak_gigabytes()
        killed = len(processes - set(client.run(os.getpid).values()))
        scores = score(store, args.chunks)

    size, limit = cube.nbytes / 1e9, WORKERS * args.memory
    table = Table(["Figure"], ["Measured", "Target"])
    table.add("Cube, float64", f"{' x '.join(map(str, cube.shape))}, {size:.2f} GB")
    table.add("Gaps", f"{scores['gaps']:,} ({scores['gaps'] / cube.size:.3%})")
    table.add(f"Cube over the workers' {limit:g} GB in all", f"{size / limit:.1f}", "at least 4")
    table.add("Peak memory of a worker (GB)", f"{peak:.2f}", f"under {args.memory:g}")
    table.add("Peak memory of the client and scheduler (GB)", f"{own_peak:.2f}")
    table.add("Workers killed for their memory", str(killed), "0")
    table.add("Seconds to sample and fit", f"{fitted - start:.0f}")
    table.add("Seconds to generate, fill and write", f"{written - fitted:.0f}")
    table.add(f"RMSE in the gaps (the noise is {NOISE})", f"{scores['rmse']:.3f}")
    table.add("Coverage", f"{scores['coverage']:.1%}", "near 95%")


if __name__ == "__main__":
    main()
