"""A gap filler of gradient-boosted trees, as a peer for `fill` with several variables.

The trees learn from readings that are hidden under copies of the data's own gaps. Every feature is
computed from what that leaves, so a training cell is as far from its neighbours as a real gap is.
"""

import warnings

import lightgbm
import numpy as np
import xarray as xr
from scipy.spatial import KDTree

ROUNDS = 12
HIDDEN_SHARE = 0.2  # of the dates of a grid, or of the stations of a network, in one round
MOST_ROWS = 80_000
NEIGHBOURS = (1, 4, 12, 32)
SETTINGS = {"learning_rate": 0.06, "num_leaves": 63, "feature_fraction": 0.6, "verbosity": -1}
TREES = 300


def fill(
    target: xr.DataArray, others: xr.Dataset, wanted: np.ndarray, seed: int = 0
) -> tuple[np.ndarray, float]:
    """Values at the `wanted` cells of `target`, whose time is first, and a 95% half-width."""
    rng, space = np.random.default_rng(seed), target.isel(time=0, drop=True)

    def table(array: xr.DataArray, like: xr.DataArray) -> np.ndarray:
        values = array.broadcast_like(like).transpose(*like.dims).values
        return values.reshape(-1, space.size).astype(float)

    axes = ("lon", "lat") if "lon" in target.coords else ("x", "y")
    sites = np.column_stack([table(target[axis], space)[0] for axis in axes])
    if "lon" in target.coords:
        sites[:, 0] *= np.cos(np.radians(sites[:, 1].mean()))
    cubes = [table(v, target) for v in (target, *others.values()) if "time" in v.dims]
    maps = {name: table(v, space)[0] for name, v in others.items() if "time" not in v.dims}
    classes = [name for name in maps if "flag_values" in others[name].attrs]
    clock = target.time.dt
    days = (target.time - target.time[0]) / np.timedelta64(1, "D")
    calendar = np.column_stack([days, clock.dayofyear, clock.hour])

    def features(tables: list[np.ndarray], cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # empty means
            return _features(tables, maps, classes, sites, calendar, *np.nonzero(cells))

    wanted, rows = wanted.reshape(len(days), -1), []
    domain = wanted.any(axis=0) | np.isfinite(cubes[0]).any(axis=0)
    for _ in range(ROUNDS):
        gaps = _borrowed_gaps(cubes, domain, space.ndim == 1, rng)
        cells = gaps[0] & np.isfinite(cubes[0])
        cells &= rng.random(cells.shape) * cells.sum() < MOST_ROWS / ROUNDS
        if cells.any():
            left = [np.where(gap, np.nan, cube) for gap, cube in zip(gaps, cubes, strict=True)]
            x, first_guess = features(left, cells)
            rows.append((x, cubes[0][cells] - first_guess, np.nonzero(cells)[space.ndim == 1]))
    x, y, group = map(np.concatenate, zip(*rows, strict=True))

    def trained(used: np.ndarray | slice) -> lightgbm.Booster:
        data = lightgbm.Dataset(x[used], y[used], categorical_feature=list(range(len(classes))))
        return lightgbm.train({**SETTINGS, "seed": seed}, data, TREES)

    # The interval is from whole dates, or whole stations, that a first set of trees never saw.
    held_out = np.isin(group, rng.permutation(np.unique(group))[::4])
    errors = y[held_out] - trained(~held_out).predict(x[held_out])
    x_new, first_guess = features(cubes, wanted)
    return first_guess + trained(slice(None)).predict(x_new), np.quantile(np.abs(errors), 0.95)


def _borrowed_gaps(
    cubes: list[np.ndarray], domain: np.ndarray, network: bool, rng: np.random.Generator
) -> list[np.ndarray]:
    """For each cube, (T, N), the gaps of other dates or stations, on a share of them.

    All cubes borrow from the same ones, so gaps coincide as often as they really do.
    """
    n_dates, n_sites = cubes[0].shape
    gaps = [np.isnan(cube) & domain for cube in cubes]
    if network:
        chosen, lender = rng.random(n_sites) < HIDDEN_SHARE, rng.permutation(n_sites)
        shift = rng.integers(n_dates)
        return [np.roll(gap[:, lender], shift, axis=0) & chosen for gap in gaps]
    partly = np.flatnonzero(gaps[0].any(axis=1) & np.isfinite(cubes[0]).any(axis=1))
    chosen, lender = rng.random((n_dates, 1)) < HIDDEN_SHARE, rng.choice(partly, n_dates)
    return [gap[lender] & chosen for gap in gaps]


def _features(
    cubes: list[np.ndarray],
    maps: dict[str, np.ndarray],
    classes: list[str],
    sites: np.ndarray,
    calendar: np.ndarray,
    date: np.ndarray,
    site: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The features of n gaps in the first cube, and a first guess that the trees correct."""
    near, distance = _nearest(np.isfinite(cubes[0]), sites, date, site)
    weights = (distance + np.median(KDTree(sites).query(sites, 2)[0][:, 1])) ** -2.0

    def around(values: np.ndarray, count: int = NEIGHBOURS[2]) -> np.ndarray:
        own = (weights * np.isfinite(values))[:, :count]
        return (own * np.nan_to_num(values[:, :count])).sum(axis=1) / own.sum(axis=1)

    columns = [maps[name][site] for name in classes]
    columns += [*sites[site].T, *calendar[date].T, *distance[:, [k - 1 for k in NEIGHBOURS]].T]
    for name in (name for name in maps if name not in classes):
        columns += [maps[name][site], maps[name][site] - around(maps[name][near])]
    for j, cube in enumerate(cubes):
        level, usual, anomalies = _two_way(cube)
        nearby = around(anomalies[date[:, None], near])
        columns += [level[date], usual[site], usual[site] - around(usual[near]), nearby]
        before, after = _in_time(anomalies, date, site)
        if j:
            own, raw = anomalies[date, site], cube[date, site]
            columns += [raw, raw - around(cube[date[:, None], near]), own, own - nearby]
            columns.append(own - (before[0] + after[0]) / 2)
            continue
        # A site that was never seen takes the usual value of its neighbours.
        typical = np.where(np.isnan(usual[site]), around(usual[near]), usual[site])
        guess = level[date] + np.nan_to_num(typical) + np.nan_to_num(nearby)
        columns += [guess, *before, *after, np.nanstd(anomalies, axis=0)[site]]
        columns += [around(anomalies[date[:, None], near], k) - nearby for k in NEIGHBOURS]
        columns.append(around(cube[date[:, None], near]) - guess)
        for _, lag in (before, after):  # how the site differed from the same neighbours then
            then = date + np.nan_to_num(lag).astype(int)
            columns.append(anomalies[then, site] - around(anomalies[then[:, None], near]))
    return np.column_stack(columns).astype(np.float32), guess


def _nearest(
    seen: np.ndarray, sites: np.ndarray, date: np.ndarray, site: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The nearest sites seen on each cell's date, and their distances, which may be infinite."""
    shape = len(date), NEIGHBOURS[-1]
    near, distance = np.zeros(shape, dtype=int), np.full(shape, np.inf)
    for own in np.split(np.arange(len(date)), np.flatnonzero(np.diff(date)) + 1):
        if (pool := np.flatnonzero(seen[date[own[0]]])).size:
            distance[own], found = KDTree(sites[pool]).query(sites[site[own]], shape[1])
            near[own] = pool[found.clip(max=len(pool) - 1)]
    return near, distance


def _two_way(cube: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each date's mean, each site's mean beyond that, and the anomalies from both."""
    usual = np.zeros(cube.shape[1])
    for _ in range(3):
        level = np.nanmean(cube - usual, axis=1)
        usual = np.nanmean(cube - level[:, None], axis=0)
    known = np.flatnonzero(np.isfinite(level))
    level = np.interp(np.arange(len(level)), known, level[known])
    return level, usual, cube - level[:, None] - usual


def _in_time(
    values: np.ndarray, date: np.ndarray, site: np.ndarray
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each cell's last value before its date and its first after, each with its lag, or NaN."""
    count, found = len(values), []
    for sign in (1, -1):
        ordered, own = values[::sign], date if sign > 0 else count - 1 - date
        latest = np.maximum.accumulate(np.where(np.isnan(ordered), -1, np.arange(count)[:, None]))
        then = np.where(own > 0, latest[own - 1, site], -1)
        found.append(tuple(np.where(then < 0, np.nan, [ordered[then, site], sign * (then - own)])))
    return found
