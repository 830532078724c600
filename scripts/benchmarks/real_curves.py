"""Every estimator, with its defaults, beside the best plain baseline on classic functional data.

    python scripts/benchmarks/real_curves.py [NAME ...]

A NAME is a task or an estimator, such as `eeg` or `GPFR`. With both kinds, a row must match one of
each. The data are in $GPFDA_DATA/data/curves (by default, GPFDA_DATA is ../shared beside the
checkout). Fold f of k holds the cases whose position is f modulo k. The ratio is the RMSE over
that of the best baseline, and the coverage is that of the 95% intervals for measurements.
"""

import argparse
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from measuring import CUBES, Table
from scipy.spatial.distance import cdist
from sklearn.decomposition import PCA
from sklearn.linear_model import RidgeCV
from sklearn.neighbors import KNeighborsRegressor

import gpfda_torch as gf

CURVES = CUBES.parent / "curves"


class Task(NamedTuple):
    """A method takes the masks of the training and the test cases, and predicts `truth[test]`."""

    truth: np.ndarray
    tests: list[np.ndarray]
    baselines: dict[str, Callable]
    estimators: dict[str, Callable]


def read(name):
    return pd.read_csv(CURVES / f"{name}.csv")


def matrices(name, *values, step=1):
    """The times, and each of `values` with curves as rows. The first column names the curve."""
    table = read(name)
    time_column = next(c for c in ("day", "phase", "half_hour", "age") if c in table)
    wide = table.set_index([table.columns[0], time_column])[list(values)].unstack()
    times = wide[values[0]].columns.to_numpy(float)[::step]
    return times, *(wide[value].to_numpy(float)[:, ::step] for value in values)


def folds(count, k=5):
    return list(np.arange(count) % k == np.arange(k)[:, None])


def long_form(t, curves):
    return np.arange(len(curves)).repeat(len(t)), np.tile(t, len(curves)), curves.ravel()


def part(prediction, index):
    return gf.Prediction(prediction.mean[index], prediction.std[index])


def average(y):
    return lambda train, test: y[train].mean(0)


def fitted(model, x, y):
    return lambda train, test: model.fit(x[train], y[train]).predict(x[test])


def at_new_sites(sites, t, y, tests, power, **settings):
    def inverse_distance(train, test):
        weights = cdist(sites[test], sites[train]) ** -power
        return weights @ y[train] / weights.sum(1)[:, None]

    def each_time(train, test):
        found = gf.GPR().fit(sites[train], y[train].T).predict(sites[test], noisy=True)
        return gf.Prediction(found.mean.T, found.std.T)

    def by_scores(kind, train, test):
        site, times, values = long_form(t, y[train])
        model = kind(**settings).fit(sites[train][site], times, values)
        return model.predict(sites[test], t, noisy=True)

    def smoothed(train, test):
        return gf.STPDE().fit(sites[train], t, y[train]).predict(sites[test], t, noisy=True)

    estimators = {kind.__name__: partial(by_scores, kind) for kind in (gf.CPACE, gf.SPACE)}
    baselines = {"mean curve": average(y), "inverse distance": inverse_distance}
    return Task(y, tests, baselines, estimators | {"STPDE": smoothed, "GPR": each_time})


def stations():
    """Weekly temperatures at unseen Spanish weather stations, in four folds."""
    sites = read("aemet_stations")[["longitude", "latitude"]].to_numpy()
    t, y = matrices("aemet", "temp", step=7)
    return at_new_sites(sites, t, y, folds(len(y), 4), power=2, lonlat=True)


def eeg():
    """One trial at a fifth of the electrodes."""
    with np.load(CURVES / "eeg.npz") as file:
        sites, y = file["xy"], file["y"][0].astype(float)
    return at_new_sites(sites, np.arange(y.shape[1]), y, folds(len(y))[2:3], power=4)


def curves_from_curves(t, x, y, tests):
    def regressed(name, train, test):
        return getattr(gf, name)().fit(x[train], y[train], t, t).predict(x[test], noisy=True)

    baselines = {"mean curve": average(y), "10 neighbours": fitted(KNeighborsRegressor(10), x, y)}
    names = ("FunctionOnFunctionGP", "FunctionalLinearModel")
    return Task(y, tests, baselines, {name: partial(regressed, name) for name in names})


def gait():
    """A child's knee angle from the hip angle, in five folds."""
    t, hip, knee = matrices("gait", "hip", "knee")

    def jointly(train, test):
        model = gf.MGPR().fit([t, t], [hip[train], knee[train]])
        return model.predict([None, t], given=([t, None], [hip[test], None]), noisy=True)[1]

    task = curves_from_curves(t, hip, knee, folds(len(hip)))
    task.estimators["MGPR"] = jointly
    return task


def demand():
    """Adelaide's demand for electricity from the temperature, on every fifth Monday."""
    t, x, y = matrices("adelaide_mondays", "temperature", "demand")
    return curves_from_curves(t, x, y, folds(len(x))[:1])


def rain():
    """A Spanish station's log rain from its temperature, in five folds."""
    t, x, y = matrices("aemet", "temp", "logprec", step=7)
    return curves_from_curves(t, x, y, folds(len(x)))


def numbers_from_curves(x, y, tests):
    complete = pd.DataFrame(x).interpolate(axis=1, limit_direction="both").to_numpy()
    ridge = fitted(RidgeCV(np.logspace(-8, 3, 40)), complete, y)
    estimators = {kind.__name__: fitted(kind("auto"), x, y) for kind in (gf.FPCR, gf.FPLS)}
    return Task(y, tests, {"mean": average(y), "ridge": ridge}, estimators)


def tecator():
    """The fat of the last 43 samples of meat, from their spectra."""
    table = read("tecator")
    x, y = table.filter(regex="^nm").to_numpy(), table["fat"].to_numpy()
    return numbers_from_curves(x, y, [np.arange(len(y)) >= 172])


def dti():
    """A test score from the profile of the corpus callosum, in five folds."""
    table = read("dti").dropna(subset="pasat")
    x, y = table.filter(regex="^cca").to_numpy(), table["pasat"].to_numpy()
    return numbers_from_curves(x, y, folds(len(y)))


def heights():
    """A child's whole growth curve from the sex, in five folds."""
    t, y = matrices("growth", "height")
    girl = read("growth").groupby("id")["sex"].first().eq("F").to_numpy(float)

    def by_sex(train, test):
        return pd.DataFrame(y[train]).groupby(girl[train]).mean().loc[girl[test]].to_numpy()

    def regressed(train, test):
        model = gf.GPFR().fit(t, y[train], scalars=girl[train])
        return model.predict(t, scalars=girl[test], noisy=True)

    baselines = {"mean curve": average(y), "mean by sex": by_sex}
    return Task(y, folds(len(y)), baselines, {"GPFR": regressed})


def rest_of_curves(t, y, seen, tests, ridge):
    def conditioned(train, test):
        mean, covariance = y[train].mean(0), np.cov(y[train].T)
        covariance *= 1 + ridge * np.eye(len(t))
        slopes = np.linalg.solve(covariance[seen][:, seen], covariance[seen][:, ~seen])
        return mean[~seen] + (y[test] - mean)[:, seen] @ slopes

    def regressed(train, test):
        given = np.where(seen, y[test], np.nan)
        return part(gf.GPFR().fit(t, y[train]).predict(t, given=given, noisy=True), np.s_[:, ~seen])

    def by_scores(train, test):
        model, given = gf.PACE().fit(*long_form(t, y[train])), long_form(t[seen], y[test][:, seen])
        return model.predict(range(test.sum()), t[~seen], noisy=True, given=given)

    baselines = {"mean curve": average(y[:, ~seen]), "sample covariance": conditioned}
    return Task(y[:, ~seen], tests, baselines, {"GPFR": regressed, "PACE": by_scores})


def teens():
    """A child's heights after the age of ten from those before, in five folds."""
    t, y = matrices("growth", "height")
    return rest_of_curves(t, y, t <= 10, folds(len(y)), ridge=1e-2)


def afternoons():
    """Adelaide's demand after noon from the morning's, on every fifth Monday."""
    t, y = matrices("adelaide_mondays", "demand")
    return rest_of_curves(t, y, t <= 24, folds(len(y))[:1], ridge=1e-3)


def pbc():
    """The log bilirubin at the last visit of every second patient, if seen three times."""
    table = read("pbcseq")
    patient = pd.factorize(table["id"])[0]
    t, y = table["day"].to_numpy() / 365.25, np.log(table["bili"].to_numpy())
    is_last = ~table["id"].duplicated(keep="last").to_numpy()
    held = is_last & (np.bincount(patient)[patient] >= 3) & (patient % 2 == 0)

    def by_scores(train, test):
        model = gf.PACE().fit(patient[train], t[train], y[train])
        found = model.predict(patient[test], t[test], noisy=True)
        return part(found, np.diag_indices(test.sum()))

    def regressed(train, test):
        visits = [np.flatnonzero(patient == own) for own in np.unique(patient)]
        known = np.where(train, y, np.nan)
        model = gf.GPFR().fit([t[own] for own in visits], [known[own] for own in visits])
        rows = [visits[own][::-1] for own in patient[test]]  # the last visit first
        found = model.predict(
            [t[own] for own in rows], given=[known[own] for own in rows], noisy=True
        )
        return part(found, np.s_[:, 0])

    baselines = {"last value": lambda train, test: y[np.flatnonzero(test) - 1]}
    return Task(y, [held], baselines, {"GPFR": regressed, "PACE": by_scores})


def mortality():
    """Australian women's log death rates by age for 1964 to 1983, from those since 1901."""
    y = matrices("aus_mortality", "log_female")[1][:83]
    year = 1901.0 + np.arange(len(y))

    def drift(train, test):
        steps = year[test] - year[train][-1]
        return y[train][-1] + np.outer(steps, np.diff(y[train], axis=0).mean(0))

    def forecast(train, test):
        return gf.FTSM().fit(year[train], y[train]).predict(year[test], noisy=True)

    return Task(y, [year > 1963], {"drift": drift}, {"FTSM": forecast})


def surfaces():
    """A year's log death rates by sex and age, rebuilt from ten components, in five folds."""
    age, *sexes = matrices("aus_mortality", "log_female", "log_male")
    y, x = np.hstack(sexes), np.c_[np.repeat([0, 1], len(age)), np.tile(age, 2)]

    def unrestricted(train, test):
        model = PCA(10, svd_solver="full").fit(y[train])
        return model.inverse_transform(model.transform(y[test]))

    def separable(kind, train, test):
        model = kind().fit(x, y[train])
        functions, weights = model.decomposition_.eigenfunctions, model.decomposition_.weights
        return model.mean_ + (y[test] - model.mean_) @ (functions * weights).T @ functions

    kinds = (gf.ProductFPCA, gf.MarginalFPCA)
    estimators = {kind.__name__: partial(separable, kind) for kind in kinds}
    return Task(y, folds(len(y)), {"PCA": unrestricted}, estimators)


def mcycle():
    """A head's acceleration in a crash, in five folds."""
    table = read("mcycle")
    x, y = table[["times"]].to_numpy(), table["accel"].to_numpy()

    def smoothed(kind, train, test):
        return kind().fit(x[train], y[train]).predict(x[test], noisy=True)

    baselines = {"mean": average(y), "10 neighbours": fitted(KNeighborsRegressor(10), x, y)}
    estimators = {kind.__name__: partial(smoothed, kind) for kind in (gf.GPR, gf.NSGPR)}
    return Task(y, folds(len(y)), baselines, estimators)


TASKS = {
    task.__name__: task
    for task in (
        *(stations, eeg, gait, demand, rain, tecator, dti),
        *(heights, teens, afternoons, pbc, mortality, surfaces, mcycle),
    )
}


def held_out(task, method):
    """The truth, the mean and the std of all the folds. Without a std, that is NaN."""
    pieces = []
    for test in task.tests:
        found = method(~test, test)
        moments = (found.mean, found.std) if isinstance(found, gf.Prediction) else (found, np.nan)
        pieces.append(np.broadcast_arrays(task.truth[test], *moments))
    return np.concatenate(pieces, axis=1)


def figures(task, method):
    start = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        truth, mean, std = held_out(task, method)
    seconds = time.process_time() - start
    notes = sorted({own.category.__name__ for own in caught})
    if unanswered := np.isnan(mean).mean():  # the baselines are then scored on the same values
        notes.append(f"{unanswered:.0%} not predicted")
        truth[np.isnan(mean)] = np.nan
    errors = {
        name: gf.metrics.rmse(truth, held_out(task, baseline)[1])
        for name, baseline in task.baselines.items()
    }
    best, error = min(errors, key=errors.get), gf.metrics.rmse(truth, mean)
    coverage = "" if np.isnan(std).all() else f"{gf.metrics.coverage(truth, mean, std):.1%}"
    numbers = f"{errors[best]:.4g}", f"{error:.4g}", f"{error / errors[best]:.2f}"
    return best, *numbers, coverage, f"{seconds:.1f}", ", ".join(notes)


def main():
    tasks = "\n".join(f"  {name:11} {task.__doc__}" for name, task in TASKS.items())
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog=f"tasks:\n{tasks}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("names", nargs="*", metavar="NAME", help="by default, every row")
    names = set(parser.parse_args().names)
    if not CURVES.is_dir():
        sys.exit(f"There is no {CURVES}. Set GPFDA_DATA to the folder above data/curves.")
    chosen = {name: task() for name, task in TASKS.items() if name in (names & {*TASKS} or TASKS)}
    wanted, offered = names - {*TASKS}, {own for task in chosen.values() for own in task.estimators}
    if unknown := wanted - offered:
        parser.error(
            f"no row for {min(unknown)}. Choose from {', '.join([*TASKS, *sorted(offered)])}."
        )

    gf.GPR().fit(range(9), np.sin(range(9)))  # so that no row pays for the imports
    columns = ["Its RMSE", "RMSE", "Ratio", "Coverage", "CPU seconds", "Notes"]
    table = Table(["Task", "Estimator", "Best baseline"], columns)
    for name, task in chosen.items():
        for estimator, method in task.estimators.items():
            if estimator in (wanted or offered):
                table.add(name, estimator, *figures(task, method))


if __name__ == "__main__":
    main()
