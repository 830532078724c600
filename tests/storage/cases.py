"""One tiny fit of each kind, and what is asked of it. The fixtures are files of these.

Older fixtures hold the answers to `ask`, so never change what an existing case asks. The data use
no random generator, whose stream could change.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
import xarray as xr
from gpytorch.kernels import MaternKernel, ScaleKernel

import gpfda_torch as gf
from gpfda_torch.storage import archive
from gpfda_torch.storage.writing import take_apart
from tests.storage.parts import evaluate_parts, parts
from tests.storage.values import compare_values, values

FIXTURES = Path(__file__).parent / "fixtures"


def noise(*shape):
    return np.sin(1.7 * np.arange(1, np.prod(shape) + 1) ** 2).reshape(shape)


T, NEW = np.linspace(0, 3, 8), np.array([0.2, 1.1, 2.9])
SCORES = noise(6, 2)
Y = SCORES @ [np.sin(T), np.cos(2 * T)] + 0.1 * noise(6, 8)
GAPPY = np.where(noise(6, 8) > 0.95, np.nan, Y)
LABELS = np.repeat(list("abcdef"), 8)
SITES = np.indices((4, 4)).reshape(2, -1).T + 0.1 * noise(16, 2)
NEW_SITES = np.array([[1.4, 1.6], [2.2, 0.9]])
FIELD = np.outer(np.sin(SITES.sum(1) / 2), 1 + T) + 0.1 * noise(16, 8)
SITED = np.repeat(SITES, 8, axis=0), np.tile(T, 16), FIELD.ravel()
HEIGHT = np.sin(SITES.sum(1) / 2) + SITES[:, 0] / 9
GRID = np.indices((4, 2)).reshape(2, -1).T


def cube():
    t, y, x = np.indices((5, 6, 6))
    algae = np.exp(np.sin(x / 2 + t / 3) + y / 5 + 0.05 * noise(5, 6, 6))
    coords = {"time": pd.date_range("2020-06-01", periods=5), "y": range(6), "x": range(6)}
    return xr.DataArray(np.where((x + y + t) % 5, algae, np.nan), coords, name="algae")


def stations():
    """A network, which is fitted unlike a grid, with a second level that is empty."""
    readings = np.where(noise(16, 8) > 0.8, np.nan, FIELD)
    coords = {"time": T, "lon": ("site", SITES[:, 0]), "lat": ("site", SITES[:, 1])}
    return xr.DataArray([readings, np.nan * readings], coords, ("depth", "site", "time"), "ozone")


def landscape():
    """The truth and the gaps of a cube so large that each block sees only some of its sites."""
    t, y, x = np.indices((12, 40, 40))
    waves = [
        np.sin(a * x + b * y + c * t + 9 * a) / (1 + 6 * np.hypot(a, b))
        for a, b, c in noise(30, 3) * [0.6, 0.6, 1.2]
    ]
    values = 15 + sum(waves) + 0.5 * noise(40, 40) + 0.1 * noise(12, 40, 40)
    clouds = np.sin(x / 4 + 2 * t) * np.cos(y / 5 - t**2) + 0.3 * noise(12, 40, 40) > 0.25
    coords = {"time": pd.date_range("2020-06-01", periods=12), "y": range(40), "x": range(40)}
    return xr.DataArray(values, coords, name="heat"), clouds


def cloudy_landscape():
    truth, clouds = landscape()
    return truth.where(~clouds)


def bands():
    """Two variables that share a rough part, and covariates of every kind that explain the rest."""
    t, y, x = np.indices((7, 10, 10))
    coords = {"time": pd.date_range("2020-06-01", periods=7), "y": range(10), "x": range(10)}
    rough, haze = (xr.DataArray(part, coords) for part in noise(2, 7, 10, 10))
    height = xr.DataArray(noise(11, 10)[1:].T, dims=("y", "x"), attrs={"units": "km"})
    cover = xr.DataArray(np.where((x * y)[0] % 3, "wood", "field"), dims=("y", "x"))
    sun = xr.DataArray(np.cos(2.0 * np.arange(7)), dims="time")
    red = rough + haze / 2 + height + (cover == "wood") + sun + np.sin(x / 3 + t)
    data = xr.Dataset({"red": red.where((x + y + t) % 5 * (t != 3) > 0), "nir": np.exp(rough / 2)})
    haze = haze.where((x + 2 * y + t) % 11 > 0)
    return data, xr.Dataset({"haze": haze, "height": height, "cover": cover, "sun": sun})


def fit_bands():
    data, covariates = bands()
    return gf.Filler({"nir": "log"}).fit(data, covariates=covariates)


def flat(*results):
    """Predictions, arrays and numbers as one vector."""
    pieces = [(r.mean, r.std) if isinstance(r, gf.Prediction) else (r,) for r in results]
    return np.concatenate([np.asarray(own, float).ravel() for piece in pieces for own in piece])


def at_times(model):
    return flat(model.predict(NEW, noisy=True))


def at_sites(model):
    return flat(model.predict(NEW_SITES, NEW))


def of_outputs(model):
    return flat(*model.predict([NEW, NEW]))


def of_curves(model):
    return flat(model.predict(Y[:2] + 0.1))


def of_components(model):
    return flat(model.mean_, model.decomposition_.eigenfunctions, model.decomposition_.scores)


def of_fill(model):
    filled = model.fill(cube()[:3, :4, :4])
    return flat(filled["algae"], filled["algae_std"])


def of_stations(model):
    filled = model.fill(stations().assign_coords(depth=[0, 1]).sel(depth=0))
    return flat(filled["ozone"], filled["ozone_upper"])


def of_bands(model):
    data, covariates = bands()
    filled = model.fill(data.isel(y=slice(6)), covariates=covariates)
    return flat(filled["red"], filled["red_std"], filled["nir_upper"])


def of_landscape(model):
    """The RMSE and the coverage of a fill."""
    (truth, clouds), filled = landscape(), model.fill(cloudy_landscape())
    scores = gf.metrics.score(*(a.values[clouds] for a in (truth, filled.heat, filled.heat_std)))
    return flat(scores["rmse"], scores["coverage"])


class Case(NamedTuple):
    fit: Callable[[], Any]
    ask: Callable[[Any], np.ndarray]


RESPONSES = Y.cumsum(1)[:, ::2] + 0.2 * noise(6, 4)
SHAPED = 5 * np.sin(2 * T) + 0.5 * Y
WALKS = noise(12, 20).cumsum(1) + 9 * noise(21)[1:]


def response_gp(**settings):
    return gf.FunctionOnFunctionGP(**settings).fit(Y, RESPONSES)


def fit_rough_field():
    """One component, and a field at each time that is smooth in space but new at the next."""
    s, t = np.linspace(0, 1, 10), np.arange(60.0)
    waves = np.sin(np.outer(s, 5.5 + 3.5 * noise(60)) + 3 * noise(61)[1:])
    y = 5 * np.outer(np.cos(3 * s), 1 + t / 60) + waves + 0.05 * noise(10, 60)
    return gf.SPACE(nu=1.5).fit(s.repeat(60), np.tile(t, 10), y.ravel())


def fit_few_gaps():
    x = noise(16, 30).cumsum(1)
    y, x[3, 4] = x[:, 2] - x[:, 7], np.nan
    return gf.FPLS("auto").fit(x, y)


CASES = {
    "GPR": Case(lambda: gf.GPR(ScaleKernel(MaternKernel()), "linear").fit(T, GAPPY), at_times),
    "NSGPR": Case(lambda: gf.NSGPR(n_basis=4, penalty=10.0).fit(T, Y), at_times),
    "MGPR": Case(lambda: gf.MGPR().fit([T, T], [Y, Y[::-1]]), of_outputs),
    "GPR-student": Case(
        lambda: gf.GPR(noise="student_t").fit(T, Y + 4 * (noise(6, 8) > 0.98)),
        lambda model: flat(*model.predict(NEW, noisy=True).interval()),
    ),
    "NSGPR-noise": Case(
        lambda: gf.NSGPR(n_basis=4, penalty=10.0, varying_noise=True).fit(T, Y), at_times
    ),
    "MGPR-shape": Case(lambda: gf.MGPR().fit([T, T], [SHAPED, Y[::-1]]), of_outputs),
    "GPFR-varying": Case(
        lambda: gf.GPFR(basis=gf.basis.BSplineBasis((0, 3), 4), varying=True).fit(
            T, Y, [*"ababab"]
        ),
        lambda model: flat(model.predict(NEW, ["b"], given=[[0.1, np.nan, np.nan]], noisy=True)),
    ),
    "GPFR": Case(
        lambda: gf.GPFR(basis=gf.basis.BSplineBasis((0, 3), 4)).fit(T, Y, SCORES[:, :1]),
        lambda model: flat(model.predict(NEW, [[0.3]])),
    ),
    "ProductFPCA": Case(lambda: gf.ProductFPCA(2).fit(GRID, Y), of_components),
    "MarginalFPCA": Case(lambda: gf.MarginalFPCA(2).fit(GRID, Y), of_components),
    "PACE": Case(
        lambda: gf.PACE(2, n_basis=5).fit(LABELS, np.tile(T, 6), GAPPY.ravel()),
        lambda model: flat(model.predict(["b", "e"], NEW)),
    ),
    "PACE-matrix": Case(
        lambda: gf.PACE(n_basis=6).fit(pd.DataFrame(WALKS).add_prefix("c")),
        lambda model: flat(model.predict([0, 1], [0.2, 0.5]), model.transform(WALKS[:2])),
    ),
    "CPACE-nugget": Case(lambda: gf.CPACE(1, nugget=True).fit(*SITED), at_sites),
    "SPACE-remainder": Case(
        fit_rough_field, lambda model: flat(model.predict([0.25, 0.6], [3.0, 7.5], noisy=True))
    ),
    "CPACE": Case(lambda: gf.CPACE(1).fit(*SITED), at_sites),
    "CPACE-covariates": Case(
        lambda: gf.CPACE(1).fit(*SITED, covariates=HEIGHT.repeat(8)),
        lambda model: flat(model.predict(NEW_SITES, NEW, covariates=[1.1, 1.2])),
    ),
    "CPACE-residual": Case(
        lambda: gf.CPACE(1, "white", residual=True).fit(*(own[:40] for own in SITED)), at_sites
    ),
    "SPACE": Case(lambda: gf.SPACE(1).fit(*SITED), at_sites),
    "FTSM": Case(lambda: gf.FTSM(1).fit(T, FIELD.T.reshape(8, 4, 4)), at_times),
    "FTSM-curves": Case(lambda: gf.FTSM(1, trend=True).fit(T, FIELD.T), at_times),
    "STPDE": Case(lambda: gf.STPDE(n_nodes=10, n_basis=4).fit(SITES, T, FIELD), at_sites),
    "FunctionOnFunctionGP": Case(response_gp, of_curves),
    "FunctionOnFunctionGP-mcmc": Case(
        lambda: response_gp(method="mcmc", n_chains=2, n_draws=4, n_warmup=2), of_curves
    ),
    "FunctionalLinearModel": Case(lambda: gf.FunctionalLinearModel().fit(Y, RESPONSES), of_curves),
    "FunctionalLinearModel-gaps": Case(
        lambda: gf.FunctionalLinearModel().fit(Y[::-1], GAPPY), of_curves
    ),
    "FPLS-auto": Case(
        fit_few_gaps, lambda model: flat(model.predict(noise(2, 30)), model.transform(noise(2, 30)))
    ),
    "FPCR-pace": Case(
        lambda: gf.FPCR(1, covariance=gf.PACE(2, n_basis=5)).fit(GAPPY, SCORES[:, 0]), of_curves
    ),
    "FPCR": Case(lambda: gf.FPCR().fit(Y, SCORES[:, 0]), of_curves),
    "FPLS": Case(lambda: gf.FPLS().fit(GAPPY, torch.tensor(SCORES[:, 0])), of_curves),
    "Filler": Case(lambda: gf.Filler("log").fit(cube()), of_fill),
    "Filler-stations": Case(lambda: gf.Filler(bounds=(-9, 9)).fit(stations()), of_stations),
    "Filler-dataset": Case(fit_bands, of_bands),
    "Filler-large": Case(lambda: gf.Filler().fit(cloudy_landscape()), of_landscape),
    "parts": Case(parts, evaluate_parts),
    "values": Case(values, compare_values),
}


def save(value, path):
    """`save` for anything, since the parts and the values are no estimators."""
    archive.write(path, take_apart(value))
