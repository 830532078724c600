"""Mistakes that Gaussian process software is prone to, tried on every estimator and on `fill`.

Each estimator gets the same table of curves, one per site, in the form that it takes.
"""

import copy
import pickle
import random
from functools import cache

import numpy as np
import pytest
import torch
import xarray as xr
from gpytorch.kernels import RBFKernel, ScaleKernel
from numpy.testing import assert_allclose, assert_array_equal
from torch.utils._python_dispatch import TorchDispatchMode

import gpfda_torch as gf
from tests.eo.short_fits import short_fits  # noqa: F401

RANDOM = np.random.default_rng(0)
SITES = np.indices((4, 4)).reshape(2, -1).T + RANDOM.integers(0, 4, (16, 2)) / 8
TIMES = np.arange(10.0)
SCORES = 2 * np.sin(SITES[:, 0] / 1.5 + SITES[:, 1] / 3) + RANDOM.normal(0, 0.3, 16)
CURVES = np.sin(TIMES / 2) + np.outer(SCORES, np.cos(TIMES / 4)) + RANDOM.normal(0, 0.2, (16, 10))
COVARIATES = np.outer(SCORES, [1, 2, 1, 0]) + RANDOM.normal(0, 0.1, (16, 4))
NEW_TIMES = np.array([0.5, 2.5, 4.0, 8.25])
SHORT = CURVES.copy()
for row, kept in enumerate([[4], [0, 4, 9], [0, 2, 4, 5, 7, 9]]):
    SHORT[row, np.setdiff1d(range(10), kept)] = np.nan

SETTINGS = {
    "GPR": {},
    "NSGPR": {"penalty": 1.0},
    "MGPR": {},
    "GPFR": {},
    "PACE": {"n_components": 1},
    "CPACE": {"n_components": 1},
    "SPACE": {"n_components": 1},
    "FTSM": {"n_components": 1},
    "STPDE": {"n_nodes": 20},
    "FunctionOnFunctionGP": {},
    "FPCR": {"n_components": 1},
    "FPLS": {"n_components": 1},
}
SCALAR = ["FPCR", "FPLS"]
every_estimator = pytest.mark.parametrize("name", SETTINGS)
every_curve_estimator = pytest.mark.parametrize("name", [n for n in SETTINGS if n not in SCALAR])


def make(name, **settings):
    return getattr(gf, name)(**SETTINGS[name], **settings)


def fit(model, t=TIMES, y=CURVES, sites=SITES):
    long_form = np.tile(t, len(y)), y.ravel()
    match type(model).__name__:
        case "MGPR":
            return model.fit([t, t], [y[:8], y[8:]])
        case "PACE":
            return model.fit(np.arange(len(y)).repeat(len(t)), *long_form)
        case "CPACE" | "SPACE":
            return model.fit(sites.repeat(len(t), axis=0), *long_form)
        case "FTSM":
            return model.fit(t, y.T.reshape(-1, 4, 4))
        case "STPDE":
            return model.fit(sites, t, y)
        case "FunctionOnFunctionGP":
            return model.fit(COVARIATES, y, y_grid=t)
        case "FPCR" | "FPLS":
            return model.set_params(grid=t).fit(y, SCORES)
    return model.fit(t, y)


def predict(model, t=NEW_TIMES, y=CURVES, sites=SITES):
    """The mean and the std, (2, curves, times). A scalar response is predicted from `y`."""
    match type(model).__name__:
        case "FPCR" | "FPLS":
            return model.predict(y)
        case "MGPR":
            return np.hstack([[part.mean, part.std] for part in model.predict([t, t])])
        case "FTSM":
            images = model.predict(t)
            return np.reshape([images.mean, images.std], (2, len(t), -1)).swapaxes(1, 2)
        case "PACE":
            found = model.predict(np.arange(len(y)), t)
        case "CPACE" | "SPACE" | "STPDE":
            found = model.predict(sites, t)
        case "FunctionOnFunctionGP":
            found = model.predict(COVARIATES, t)
        case _:
            found = model.predict(t)
    return np.reshape([found.mean, found.std], (2, -1, len(t)))


@cache
def fitted(name):
    return fit(make(name))


@cache
def fitted_to_short_curves(name):
    return fit(make(name), y=SHORT)


def random_states():
    legacy = np.random.get_state()  # noqa: NPY002
    return pickle.dumps((random.getstate(), legacy, torch.get_rng_state().numpy()))


@every_estimator
def test_a_refit_or_a_copy_is_as_a_fresh_model_and_leaves_the_random_state_alone(name):
    make(name)  # importing scikit-learn can draw a random number
    before = random_states()
    model = copy.deepcopy(fitted_to_short_curves(name))
    stale = predict(model)
    expected = predict(fitted(name))
    assert not np.allclose(stale, expected)
    assert_array_equal(predict(fit(model)), expected)
    for twin in (copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert_allclose(predict(twin), expected, atol=1e-10)
    assert random_states() == before


@every_curve_estimator
def test_a_prediction_does_not_depend_on_the_request(name):
    model, t = fitted(name), np.linspace(0, 9, 20)
    together = predict(model, t)
    assert (together[1] > 0).all()
    assert_allclose(predict(model, t[::-1])[..., ::-1], together, atol=1e-8)
    for i in (0, 7, 19):
        assert_allclose(predict(model, t[[i]]), together[..., [i]], atol=1e-8)


@pytest.mark.parametrize("name", SCALAR)
def test_a_case_is_predicted_alone_as_among_others(name):
    model = fitted(name)
    assert_allclose(model.predict(CURVES[[3]]), model.predict(CURVES[::-1])[[-4]])


class LargestTensor(TorchDispatchMode):
    """The most elements that any one tensor has stored."""

    size = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor) and result.layout == torch.strided:
            self.size = max(self.size, result.untyped_storage().nbytes() // result.element_size())
        return result


@every_curve_estimator
def test_variances_take_linear_memory(name):
    model, t = fitted(name), np.linspace(0, 9, 4000)
    with LargestTensor() as largest:
        assert np.isfinite(predict(model, t)).all()
    assert len(t) <= largest.size < len(t) ** 2 / 2


@every_estimator
def test_units_and_large_offsets_in_float32_do_not_matter(name):
    # All of these are exact in single precision, but their squares are not.
    t, new = (np.float32(2**24 + 8 * times) for times in (TIMES, NEW_TIMES))
    sites, y = np.float32(5e5 + 32 * SITES), 1e-3 + 1e-6 * CURVES
    found = predict(fit(make(name), t, y, sites), new, y, sites)
    if name not in SCALAR:
        found = 1e6 * np.stack([found[0] - 1e-3, found[1]])
    assert_allclose(found, predict(fitted(name)), atol=2e-3)


@every_curve_estimator
def test_a_time_with_only_gaps_is_not_observed(name):
    t, y = np.append(TIMES, 2.5), np.column_stack([CURVES, np.full(16, np.nan)])
    assert_allclose(predict(fit(make(name), t, y)), predict(fitted(name)), atol=2e-3)


@every_curve_estimator
def test_two_readings_at_one_time_are_both_used_in_any_order(name):
    t, y = np.append(TIMES, 4.0), np.column_stack([CURVES, CURVES[:, 4] + 0.4])
    found = predict(fit(make(name), t, y))
    # If only the first or the last counted, reversing the rows would change which.
    assert_allclose(predict(fit(make(name), t[::-1], y[:, ::-1])), found, atol=2e-3)
    assert (found - predict(fitted(name)))[0, :, 2].mean() > 0.02


@every_estimator
def test_curves_of_one_three_and_six_points_are_used(name):
    found, y = predict(fitted_to_short_curves(name), y=SHORT), SHORT.copy()
    y[0, 4] += 1
    moved = predict(fit(make(name), y=y), y=y) - found
    assert np.isfinite(found).all()
    assert (moved[0] if name in SCALAR else moved[0, 0, 2]) > 1e-3


@every_estimator
def test_nothing_observed_is_a_clear_error(name):
    with pytest.raises(ValueError, match=r"observ|NaN"):
        fit(make(name), y=np.full_like(CURVES, np.nan))


@pytest.mark.parametrize("name", ["GPR", "NSGPR"])
def test_known_errors_stay_with_their_observations(name):
    errors = np.array([0.01, 0.01, 3.0, 0.01, 0.01])
    y = np.sin(TIMES[:5] / 2) + np.array([0, 0, 2, 0, 0])
    model = make(name).fit(TIMES[:5], y, y_std=errors)
    for noisy in (False, True):
        five, six = (model.predict(TIMES[:n], noisy=noisy) for n in (5, 6))
        assert_allclose([five.mean, five.std], [six.mean[:5], six.std[:5]], atol=1e-9)
    assert five.mean[2] == pytest.approx(np.sin(1), abs=0.2)


@pytest.mark.parametrize("name", ["CPACE", "SPACE"])
@pytest.mark.parametrize("south", [10, 86])
def test_longitudes_are_angles_across_the_date_line_and_near_a_pole(name, south):
    east = SITES * [4, 1] + [174, south]
    signed = np.column_stack([(east[:, 0] + 180) % 360 - 180, east[:, 1]])
    expected = predict(fit(make(name, lonlat=True), sites=east), sites=east)
    model = fit(make(name, lonlat=True), sites=signed)
    for sites in (signed, east):
        assert_allclose(predict(model, sites=sites), expected, atol=2e-3)


@pytest.mark.parametrize("wrap", [lambda k: k, ScaleKernel, lambda k: k + k])
def test_the_matrix_free_kernel_keeps_its_columns_and_diagonals(wrap):
    base = RBFKernel(ard_num_dims=2).initialize(lengthscale=torch.tensor([0.5, 2.0]))
    kernel = wrap(gf.kernels.KeOpsKernel(base, "torch", active_dims=(2, 0)))
    x1, x2 = torch.rand(2, 3, 3, 3, generator=torch.Generator().manual_seed(0))
    for sets in [(x1[0],), (x1[0], x2[0]), (x1,), (x1, x2)]:
        dense = wrap(base)(*(x[..., [2, 0]] for x in sets)).to_dense()
        torch.testing.assert_close(kernel(*sets).to_dense(), dense)
        torch.testing.assert_close(kernel(*sets, diag=True), dense.diagonal(dim1=-2, dim2=-1))


def stations(curves=CURVES, t=TIMES, **positions):
    """The curves as an array with a gap on every fifth cell."""
    gappy = np.where(np.indices(curves.shape).sum(axis=0) % 5 == 0, np.nan, curves)
    coords = {axis: ("site", position) for axis, position in positions.items()}
    return xr.DataArray(gappy, dims=("site", "time"), coords={"time": t, **coords})


def fill(data, **options):
    result = gf.fill(data, **options)
    return np.stack([result.value, result.value_std])


@pytest.mark.parametrize("transform", [None, "log"])
def test_a_fill_depends_on_neither_units_nor_large_offsets_in_float32(transform):
    values, (x, y) = np.exp(CURVES / 3), SITES.T
    expected = fill(stations(values, x=x, y=y), transform=transform)
    t, east, north = np.float32(2**24 + 8 * TIMES), *np.float32(5e5 + 32 * SITES.T)
    found = fill(stations(1e-6 * values, t, x=east, y=north), transform=transform)
    assert_allclose(1e6 * found, expected, atol=2e-3)


@pytest.mark.parametrize("south", [10, 86])
def test_a_fill_takes_longitudes_as_angles_across_the_date_line_and_near_a_pole(south):
    lon, lat = (SITES * [4, 1] + [174, south]).T
    expected = fill(stations(lon=lon, lat=lat))
    assert_allclose(fill(stations(lon=(lon + 180) % 360 - 180, lat=lat)), expected, atol=1e-6)
    assert_allclose(fill(stations(lon=lon - 90, lat=lat)), expected, atol=2e-2)


@pytest.mark.parametrize("transform", [None, "log"])
def test_a_fill_uses_two_readings_at_one_time_in_any_order_and_keeps_both(transform):
    once = stations(np.exp(CURVES / 3), x=SITES[:, 0], y=SITES[:, 1])
    again = 1.5 * once[:, [4]]
    again[0] = np.nan  # the first image has a reading here, and neither has one at site 1
    twice = xr.concat([once, again], "time")
    with pytest.warns(UserWarning, match="1 of the 11 images repeat a time"):
        found, backwards = (fill(d, transform=transform) for d in (twice, twice[:, ::-1]))
    assert_allclose(backwards[..., ::-1], found)
    assert_array_equal(np.where(twice.isnull(), np.nan, found[0]), twice)
    assert found[0, 1, 10] == found[0, 1, 4] > 1.1 * fill(once, transform=transform)[0, 1, 4]
    assert found[0, 0, 10] == pytest.approx(float(once[0, 4]))
    assert found[1, 0, 10] > 0.3 * found[0, 0, 10]  # as the two images differ by half


@pytest.mark.parametrize("options", [{}, {"transform": "log"}, {"bounds": (0, 5)}])
def test_land_stays_empty_and_a_wanted_site_never_seen_is_less_certain(options):
    data = stations(np.exp(CURVES / 3), x=SITES[:, 0], y=SITES[:, 1])
    land, unseen = 0, 15
    data[[land, unseen]] = np.nan
    result = gf.fill(data, mask=np.arange(16) != land, **options)
    assert not result.value_filled[land].any()
    numbers = result.drop_vars("value_filled").to_dataarray("quantity")
    assert numbers.isel(site=land).isnull().all()
    assert np.isfinite(numbers.drop_isel(site=land)).all()
    relative = (result.value_std / result.value).where(result.value_filled)
    assert relative[unseen].mean() > relative[:unseen].mean()
