"""Every estimator, and `fill`, gives on a second device what it gives on the CPU."""

from functools import partial
from inspect import signature

import numpy as np
import pytest
import scipy.optimize
import torch
from gpytorch.kernels import RBFKernel

import gpfda_torch as gf
from gpfda_torch.inference.optim.minimise import minimise_estimate
from gpfda_torch.storage import Saveable
from tests.devices.simulated import NAME, watch
from tests.storage import cases
from tests.storage.cases import GAPPY, GRID, NEW, NEW_SITES, SITED, Case, T, Y, flat
from tests.storage.parts import X, parts

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

POINTS, VALUES = np.column_stack(SITED[:2]), SITED[2]
SEPARABLE = gf.kernels.SeparableKernel(RBFKernel(active_dims=[0, 1]), RBFKernel(active_dims=[2]))
ESTIMATORS = {
    name: kind
    for name in gf.__all__
    if isinstance(kind := getattr(gf, name), type) and issubclass(kind, Saveable)
}
WITH_DEVICE = [name for name, kind in ESTIMATORS.items() if "device" in signature(kind).parameters]


@pytest.fixture(autouse=True)
def _few_steps(monkeypatch):
    """An optimiser's later steps and restarts run the same code as its first."""

    def one_step(*args, options, **kwargs):
        return scipy.optimize.minimize(*args, options=options | {"maxiter": 1}, **kwargs)

    def few_batches(loss, coordinates, steps, progress):
        return minimise_estimate(loss, coordinates, 8, progress)

    for name, value in {
        "support.lbfgs.minimize": one_step,
        "inference.training.minimise_estimate": few_batches,
        "cube.training._GROUPS": 4,
        "cube.training._RIVAL_GROUPS": 4,
        "cube.training._MINOR_GROUPS": 4,
        "inference.pilot._CANDIDATES": 3,
        "inference.pilot._RESTARTS": 0,
        "models.gpfr.alternation._MOST_ROUNDS": 2,
        "models.gpr.heavy_tails._MOST_ROUNDS": 1,
        "models.gpfr.shrinkage._SHARES": (0.5,),
        "models.nsgpr.model._MOST_ROUNDS": 1,
    }.items():
        monkeypatch.setattr(f"gpfda_torch.{name}", value)


def fitted_on_device(case):
    with pytest.MonkeyPatch.context() as patch:
        for name in WITH_DEVICE:
            patch.setattr(gf, name, partial(getattr(gf, name), device=NAME))
        return case.fit()


def regression(*args, rows=40, **settings):
    def ask(model):
        draws = [] if isinstance(model.inference_, gf.Vecchia) else model.sample(POINTS[:2], 2)
        return flat(model.predict(POINTS[::50] + 0.1), draws)

    return Case(lambda: gf.GPR(*args, **settings).fit(POINTS[:rows], VALUES[:rows]), ask)


def curves(**settings):
    def ask(model):
        return flat(cases.at_sites(model), model.sample(NEW_SITES, NEW, 2))

    return Case(lambda: gf.CPACE(1, **settings).fit(*SITED), ask)


def summaries(model):
    found, errors = model.decompose(n_components=2), model.standard_errors()["std_error"]
    return flat(found.eigenvalues, found.scores, errors.fillna(0), model.sample(NEW, 2))


LONG = np.linspace(0, 3, 300)
STORED = {
    name: case
    for name, case in cases.CASES.items()
    if name.partition("-")[0] in WITH_DEVICE and name != "Filler-large"
} | {
    # The stored case has a tensor for its response, so its results would follow it to the device.
    "FPLS": Case(lambda: gf.FPLS().fit(GAPPY, cases.SCORES[:, 0]), cases.of_curves),
}
VARIANTS = {
    "summaries": Case(lambda: gf.GPR().fit(T, GAPPY), summaries),
    "newton": Case(
        lambda: gf.GPR().fit(LONG, np.sin(LONG) + 0.1 * cases.noise(300)), cases.at_times
    ),
    "separable": regression(SEPARABLE, rows=128),
    "separable-gappy": regression(SEPARABLE, rows=125),
    "vecchia": regression(inference=gf.Vecchia(4)),
    "vecchia-adam": regression(inference=gf.Vecchia(4)),
    "nystrom-streamed": regression(inference=gf.Nystrom(6)),
    "separable-iterative": regression(SEPARABLE, rows=125),
    "nystrom": regression(inference=gf.Nystrom(6)),
    "regressors": regression(inference=gf.SubsetOfRegressors(6, "cholesky")),
    "subset": regression(inference=gf.SubsetOfData(20)),
    "keops": regression(inference=gf.KeOps("torch")),
    "sites-vecchia": curves(inference=gf.Vecchia(4)),
    "sites-nystrom": curves(inference=gf.Nystrom(6), lonlat=True),
    "mixture": cases.CASES["GPFR"]._replace(
        ask=lambda model: flat(model.predict(NEW, [[0.3]], mixture=True))
    ),
    "parameter-bands": cases.CASES["NSGPR-noise"]._replace(
        ask=lambda model: flat(*(end.noise_std for end in model.parameter_intervals(NEW)))
    ),
    "paired": cases.CASES["PACE"]._replace(
        ask=lambda model: flat(model.predict([*"bee"], NEW, paired=True))
    ),
    "slope": cases.CASES["FunctionalLinearModel"]._replace(
        ask=lambda model: flat(model.slope(), model.intercept())
    ),
    "MGPR-nonstationary": Case(
        lambda: gf.MGPR(nonstationary=True, n_basis=4, lags=True).fit([T, T], [Y, Y[::-1]]),
        cases.of_outputs,
    ),
}
# With these limits, small data take the paths of large data.
LIMITS = {
    "vecchia-adam": {"inference.methods.vecchia.method._FEWEST_BATCHES": 0},
    "nystrom-streamed": {
        "kernels.nystrom._MAX_STORED_ENTRIES": 0,
        "operators.linalg.chunking._CHUNK_ENTRIES": 60,
        "support.memory._GROWTH": 2,
    },
    "separable-iterative": {"operators.separable.system._MAX_SCHUR_ENTRIES": 0},
}


def assert_same(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-7, equal_nan=False)


def test_every_estimator_has_a_case():
    assert set(ESTIMATORS) - set(STORED) == {
        "ProductFPCA",
        "MarginalFPCA",
    }  # which follow their data


@pytest.mark.parametrize("name", STORED)
def test_fits_and_files_give_what_the_cpu_gives(name, tmp_path):
    case, path = STORED[name], tmp_path / "model.gpfda"
    expected = case.ask(case.fit())
    with watch() as fitting:
        model = fitted_on_device(case)
        assert_same(case.ask(model), expected)
        model.save(path)
    with watch() as on_device:
        assert_same(case.ask(gf.load(path, device=NAME)), expected)
    with watch() as on_cpu:
        assert_same(case.ask(gf.load(path)), expected)
    assert fitting.operations.total() > on_device.operations.total() > 0
    assert not on_cpu.operations


@pytest.mark.parametrize("name", VARIANTS)
def test_other_settings_give_what_the_cpu_gives(name, monkeypatch):
    for limit, value in LIMITS.get(name, {}).items():
        monkeypatch.setattr(f"gpfda_torch.{limit}", value)
    case = VARIANTS[name]
    expected = case.ask(case.fit())
    with watch() as device:
        assert_same(case.ask(fitted_on_device(case)), expected)
    assert device.operations


def test_kernels_means_and_priors_give_what_the_cpu_gives():
    for module in parts()["modules"]:
        expected = module(X).to_dense()
        with watch():
            found = module.to(NAME)(X.to(NAME)).to_dense()
        assert found.device.type == NAME
        assert_same(found.detach().cpu(), expected.detach())


def test_fill_gives_what_the_cpu_gives():
    expected = gf.fill(cases.cube())
    with watch() as device:
        found = gf.fill(cases.cube(), device=NAME)
    assert_same(flat(found.algae, found.algae_std), flat(expected.algae, expected.algae_std))
    assert device.operations


@pytest.mark.parametrize("kind", [gf.ProductFPCA, gf.MarginalFPCA])
def test_components_of_a_tensor_are_on_its_device(kind):
    with watch():
        scores = kind(2).fit(GRID, torch.tensor(Y, device=NAME)).decomposition_.scores
    assert scores.device.type == NAME
    assert_same(scores.cpu(), kind(2).fit(GRID, Y).decomposition_.scores)


def test_a_fit_follows_its_response():
    with watch():
        model = gf.GPR().fit(T, torch.tensor(Y, device=NAME))
        mean = model.predict(NEW).mean
    assert {own.device.type for own in (mean, *model.model_.parameters())} == {NAME}
    assert_same(mean.cpu(), gf.GPR().fit(T, Y).predict(NEW).mean)


@pytest.mark.parametrize("name", STORED)
def test_a_device_without_float64_is_refused_before_any_work(name):
    with watch(has_float64=False) as device, pytest.raises(ValueError, match="has no float64"):
        fitted_on_device(STORED[name])
    assert device.operations.total() < 10


@pytest.mark.parametrize(("kind", "x"), [(gf.GPR, T), (gf.ProductFPCA, GRID)])
def test_so_is_a_response_on_such_a_device(kind, x):
    with watch(has_float64=False), pytest.raises(ValueError, match="has no float64"):
        kind().fit(x, torch.tensor(Y, dtype=torch.float32, device=NAME))
