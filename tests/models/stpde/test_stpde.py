import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.figure import Figure
from matplotlib.tri import LinearTriInterpolator, Triangulation
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

import gpfda_torch as gf

ELL = np.array([[0, 0], [1, 0], [1, 0.5], [0.5, 0.5], [0.5, 1], [0, 1]])
HOLE = np.array([[0.6, 0.1], [0.8, 0.1], [0.7, 0.3]])
NEW, NEW_T = np.array([[0.1, 0.1], [0.95, 0.4], [0.4, 0.9]]), np.array([0.0, 0.33, 0.9])


def small(gaps=0.0, replicates=3):
    random = np.random.default_rng(0)
    sites = random.random((14, 2)) * [0.5, 1]
    t = np.array([0, 0.7, 0.1, 0.25, 0.4, 0.4, 0.5, 0.85, 1])
    y = 5 + np.outer(np.sin(3 * sites.sum(1)), np.cos(4 * t))
    y = y + random.normal(0, 0.2, (replicates, *y.shape))
    y[random.random(y.shape) < gaps] = np.nan
    return sites, t, y


def smoother(**settings):
    return gf.STPDE(ELL, [HOLE], **{"n_nodes": 40, "n_basis": 6, **settings})


class Dense:
    """The estimator written out in full, with its own assembly and interpolation."""

    def __init__(self, model, sites, t, y, penalties=None):
        self.model, count = model, len(model.nodes_)
        mass, stiffness = np.zeros((2, count, count))
        for corners in model.triangles_:
            affine = np.column_stack([np.ones(3), model.nodes_[corners]])
            area, derivatives = abs(np.linalg.det(affine)) / 2, np.linalg.inv(affine)[1:]
            mass[np.ix_(corners, corners)] += area * (1 + np.eye(3)) / 12
            stiffness[np.ix_(corners, corners)] += area * derivatives.T @ derivatives
        splines = model.time_basis_(torch.tensor(np.unique(t))).numpy()
        laplacian = stiffness @ np.linalg.solve(mass, stiffness)
        in_space = np.kron(laplacian, splines.T @ splines / len(splines))
        in_time = np.kron(mass, model.time_basis_.penalty(2).numpy())
        penalty = np.tensordot(penalties or model.penalty_, [in_space, in_time], 1) / mass.sum()
        seen = np.isfinite(y.ravel())
        design = np.tile(self.design(sites, t), (y.size // len(sites) // len(t), 1))[seen]
        self.inverse = np.linalg.inv(design.T @ design + penalty)
        self.coefficients = self.inverse @ design.T @ y.ravel()[seen]
        self.freedom = np.trace(self.inverse @ design.T @ design)
        squares = np.sum((y.ravel()[seen] - design @ self.coefficients) ** 2)
        self.noise = squares / (seen.sum() - self.freedom)
        spent = self.freedom / seen.sum()
        self.gcv = squares / (1 - spent - 0.4 * spent**2) ** 2

    def design(self, sites, t):
        mesh = Triangulation(*self.model.nodes_.T, self.model.triangles_)
        hats = [LinearTriInterpolator(mesh, hat)(*sites.T).data for hat in np.eye(len(mesh.x))]
        return np.kron(np.transpose(hats), self.model.time_basis_(torch.tensor(t)).numpy())


@pytest.mark.parametrize(("gaps", "replicates"), [(0, 1), (0, 3), (0.3, 1), (0.5, 3)])
def test_equals_a_dense_solve(gaps, replicates):
    sites, t, y = small(gaps, replicates)
    y[:, 2] = np.nan
    model = smoother().fit(sites, t, y)
    dense, found = Dense(model, sites, t, y), model.predict(NEW, NEW_T, noisy=True)
    design = dense.design(NEW, NEW_T)
    variance = dense.noise * (1 + np.sum(design @ dense.inverse * design, 1))
    np.testing.assert_allclose(model.coefficients_.ravel(), dense.coefficients, rtol=1e-5)
    np.testing.assert_allclose(found.mean.ravel(), design @ dense.coefficients, rtol=1e-5)
    np.testing.assert_allclose(found.std.ravel() ** 2, variance, rtol=1e-5)
    assert model.degrees_of_freedom_ == pytest.approx(dense.freedom, rel=1e-5)


@pytest.mark.parametrize("gaps", [0, 0.3])
def test_the_penalties_minimise_gcv(gaps):
    sites, t, y = small(gaps)
    t[5] = 0.6
    model = smoother().fit(sites, t, y)
    best = Dense(model, sites, t, y).gcv
    for factors in [(5, 1), (0.2, 1), (1, 5), (1, 0.2)]:
        other = tuple(np.multiply(model.penalty_, factors))
        assert best < Dense(model, sites, t, y, other).gcv * 1.001
    assert ("approximate" in model.summary().loc["penalties from", "value"]) == (gaps > 0)


def test_complete_data_need_no_matrix_larger_than_the_mesh(monkeypatch):
    sizes = []
    for name in ("eigh", "cholesky"):
        real = getattr(torch.linalg, name)
        monkeypatch.setattr(torch.linalg, name, lambda a, f=real: sizes.append(len(a)) or f(a))
    data = gf.simulate.recordings(n_replicates=20)
    model = gf.STPDE(data.boundary, n_nodes=150).fit(data.sites, data.t, data.y)
    assert max(sizes) == len(model.nodes_)
    error = model.predict(data.sites, data.t).mean - data.truth.mean(0)
    assert error.std() < 0.25 * (data.y.mean(0) - data.truth.mean(0)).std()


def test_features_are_each_recording_s_own_coefficients():
    sites, t, y = small()
    model = smoother().fit(sites, t, y)
    y[1, :4, 2:5] = np.nan
    features = model.transform(y)
    for row, recording in zip(features, y, strict=True):
        np.testing.assert_allclose(row, Dense(model, sites, t, recording).coefficients, rtol=1e-5)
    np.testing.assert_allclose(model.transform(pd.DataFrame(y[1])), features[1])
    with pytest.raises(ValueError, match="Recording 0 must be observed"):
        model.transform(y * np.nan)


def test_nothing_leaks_across_the_gap_and_replicates_help():
    data, errors = gf.simulate.horseshoe(n_replicates=10), []
    banks = np.array([[x, y] for x in np.linspace(1, 3, 9) for y in (-0.11, 0.11)])
    for y in (data.y[0], data.y):
        model = gf.STPDE(data.boundary, n_nodes=250).fit(data.sites, data.t, y)
        errors.append(model.predict(banks, data.t).mean - data.truth(banks, data.t))
        assert model.noise_variance_ == pytest.approx(0.25, rel=0.1)
    assert np.abs(errors[0]).max() < 0.5  # the banks differ by up to 7.6
    assert errors[1].std() < errors[0].std()


def test_bands_hold_the_surface_with_many_replicates():
    new, coverages = gf.simulate.horseshoe(500, seed=99).sites, []
    for seed in range(4):
        data = gf.simulate.horseshoe(n_replicates=10, seed=seed)
        found = gf.STPDE(data.boundary, n_nodes=400).fit(data.sites, data.t, data.y)
        found = found.predict(new, data.t)
        coverages.append(gf.metrics.coverage(data.truth(new, data.t), found.mean, found.std))
    assert 0.9 < np.mean(coverages) < 0.98


@pytest.mark.parametrize("has_boundary", [True, False])
def test_units_and_offsets_do_not_matter(has_boundary):
    sites, t, y = small(0.1)

    def predict(scale, shift):
        boundary = scale * ELL + shift if has_boundary else None
        model = gf.STPDE(boundary, n_nodes=60)
        model.fit(scale * sites + shift, scale * t + shift, scale * y + shift)
        return model.predict(scale * sites + shift, scale * NEW_T + shift)

    plain, other = predict(1, 0), predict(3e3, 6e6)
    np.testing.assert_allclose((other.mean - 6e6) / 3e3, plain.mean, rtol=1e-4)
    np.testing.assert_allclose(other.std / 3e3, plain.std, rtol=1e-3)


def test_outside_is_nan_in_space_and_an_error_in_time():
    model = smoother().fit(*small(0.1))
    found = model.predict([[0.7, 0.2], [0.9, 0.9], [1, 0.5]], [0.5])
    for values in (found.mean, found.std):
        assert np.isnan(values[:, 0]).tolist() == [True, True, False]
    with pytest.raises(ValueError, match=r"1\.5, outside the fitted range 0 to 1"):
        model.predict(NEW, [0.5, 1.5])
    assert model.predict(NEW[:0], NEW_T).std.shape == (0, 3)
    assert model.predict(NEW, []).std.shape == (3, 0)


@pytest.mark.parametrize("count", [2, 3, 4])
def test_few_times_and_constant_values(count):
    sites, t, y = small()
    found = gf.STPDE(n_nodes=40).fit(sites, t[:count], 0 * y[..., :count] + 7).predict(sites, 0.3)
    np.testing.assert_allclose(found.mean, 7)


def test_kinds_of_input_copies_and_devices():
    sites, t, y = small(0.1)
    model = smoother()
    with pytest.raises(NotFittedError):
        model.predict(NEW, NEW_T)
    wanted = model.fit(sites, t, y).predict(NEW, NEW_T).mean
    with torch.device("meta"):
        on_cpu = clone(model).fit(pd.DataFrame(sites), t.tolist(), y.tolist())
        np.testing.assert_array_equal(on_cpu.predict(NEW, NEW_T).mean, wanted)
        on_cpu.transform(y)
    for other in (copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        np.testing.assert_array_equal(other.predict(NEW, NEW_T).mean, wanted)
    found = clone(model).fit(sites, t, torch.tensor(y).float()).predict(NEW, NEW_T).mean
    torch.testing.assert_close(found, torch.tensor(wanted).float(), rtol=1e-3, atol=0)


@pytest.mark.parametrize(
    ("settings", "change", "message"),
    [
        ({}, lambda s, t, y: (s + 0.6, t, y), r"sites lie outside .* sites\[0\]"),
        ({}, lambda s, t, y: (s, t, y[0].T), r"y must have shape \(14, 9\)"),
        ({}, lambda s, t, y: (s[:, :1], t, y), "sites must have shape"),
        ({}, lambda s, t, y: (s, t, y * np.inf), "finite or NaN"),
        ({}, lambda s, t, y: (s, t, y * np.nan), "two times or more"),
        ({"n_basis": 9}, lambda *data: data, "more than the 8 observed times"),
        ({"n_nodes": 0.5}, lambda *data: data, "n_nodes must be"),
        ({"penalty": (1, 0)}, lambda *data: data, "two positive numbers"),
    ],
)
def test_bad_input_is_refused(settings, change, message):
    with pytest.raises(ValueError, match=message):
        smoother(**settings).fit(*change(*small()))


def test_the_picture_shows_the_prediction_at_the_nodes():
    model = smoother().fit(*small())
    wanted = model.predict(model.nodes_, 0.5)
    for std, values in [(False, wanted.mean), (True, wanted.std)]:
        ax = gf.plot.surface(model, 0.5, std=std, ax=Figure().subplots())
        np.testing.assert_allclose(ax.collections[0].get_array(), values[:, 0])
    with pytest.raises(ValueError, match="one time, not 2"):
        gf.plot.surface(model, [0.1, 0.2])


@pytest.mark.parametrize("progress", [True, False])
def test_the_search_shows_a_bar_on_request(progress, capsys):
    smoother(progress=progress).fit(*small())
    assert ("Choosing penalties" in capsys.readouterr().err) == progress


def test_the_mesh_is_of_the_kind_of_the_response():
    sites, t, y = small()
    plain, model = (smoother().fit(sites, t, own) for own in (y, torch.tensor(y).float()))
    torch.testing.assert_close(model.nodes_, torch.tensor(plain.nodes_), rtol=0, atol=0)
    torch.testing.assert_close(model.triangles_, torch.tensor(plain.triangles_).long())
    assert gf.plot.surface(model, 0.5, ax=Figure().subplots()).collections
