"""Eigenvalues, eigenfunctions and scores against closed forms and dense algebra."""

import pickle

import numpy as np
import pytest
import torch
from gpytorch import kernels as gk
from sklearn.exceptions import NotFittedError

import gpfda_torch as gf
from gpfda_torch.inference.likelihood import eigenpairs
from gpfda_torch.inference.likelihood.dense import matrix
from gpfda_torch.models.common.grids import quadrature_weights


class SineKernel(gk.Kernel):
    def forward(self, x1, x2, diag=False, **params):
        a, b = (torch.pi * x1).sin(), (torch.pi * x2).sin()
        return 8 * (a * b)[..., 0] if diag else 8 * a @ b.mT


def square(size):
    axis = np.linspace(0, 1, size)
    return np.stack(np.meshgrid(axis, axis, indexing="ij"), -1).reshape(-1, 2)


def matern(lengthscale=0.3, nu=1.5):
    kernel = gk.MaternKernel(nu).double()
    kernel.lengthscale = lengthscale
    return kernel


def dense(kernel, a, b):
    return kernel(torch.tensor(a), torch.tensor(b)).to_dense().detach().numpy()


def dense_eigenvalues(kernel, parts):
    root = np.sqrt(parts.weights)
    return np.linalg.eigvalsh(root[:, None] * dense(kernel, parts.grid, parts.grid) * root)[::-1]


def curves(count=4, size=40):
    random = np.random.default_rng(0)
    t = np.sort(random.uniform(0, 3, size))
    y = random.normal(size=(count, 2)) @ [np.sin(2 * t), np.cos(3 * t)]
    return t, 5 + y + random.normal(scale=0.1, size=y.shape)


@pytest.mark.parametrize("power", [1, 2.5])
def test_integrates_on_even_and_uneven_grids(power):
    t = np.random.default_rng(0).permutation(np.linspace(0, 1, 300) ** power)
    parts = gf.Decomposition.from_kernel(SineKernel(), t)
    np.testing.assert_allclose(parts.eigenvalues, [4], rtol=1e-4)
    np.testing.assert_allclose(parts.cumulative_variance, [1])
    np.testing.assert_allclose(parts.eigenfunctions[0], 2**0.5 * np.sin(np.pi * t), atol=1e-4)
    np.testing.assert_allclose(parts.at([0.5, 1.5]), [[2**0.5, -(2**0.5)]], atol=1e-4)


@pytest.mark.parametrize("lengthscale", [0.02, 0.3, 3.0])
@pytest.mark.parametrize("count", [1, 3, 10])
def test_finds_repeated_eigenvalues_without_a_full_decomposition(lengthscale, count, monkeypatch):
    monkeypatch.delattr(torch.linalg, "eigh")
    kernel = matern(lengthscale)
    parts = gf.Decomposition.from_kernel(kernel, square(15), count)
    expected, functions = dense_eigenvalues(kernel, parts), parts.eigenfunctions
    np.testing.assert_allclose(parts.eigenvalues, expected[:count], rtol=1e-8)
    np.testing.assert_allclose(parts.total_variance, expected.sum())
    np.testing.assert_allclose(parts.project(functions), np.eye(count), atol=1e-9)
    np.testing.assert_allclose(parts.at(parts.grid), functions, atol=1e-7)


def test_large_grids_go_by_tiles(monkeypatch):
    monkeypatch.setattr(eigenpairs, "_TILE", 64)
    monkeypatch.setattr(eigenpairs, "_KEPT_ENTRIES", 2 * 64**2)
    shapes, whole = [], matrix

    def spy(*arguments):
        shapes.append((tile := whole(*arguments)).shape)
        return tile

    monkeypatch.setattr("gpfda_torch.inference.likelihood.dense.matrix", spy)
    parts = gf.Decomposition.from_kernel(matern(), square(12), 3)
    assert max(map(max, shapes)) == 64
    assert len(shapes) > 20
    np.testing.assert_allclose(parts.eigenvalues, dense_eigenvalues(matern(), parts)[:3])


def test_tiny_grids_and_zero_weights():
    parts = gf.Decomposition.from_kernel(matern(), [0, 0.2, 0.5, 1], weights=[1, 0, 2, 1])
    np.testing.assert_allclose(parts.eigenvalues, dense_eigenvalues(matern(), parts)[:3])
    np.testing.assert_allclose(parts.at(parts.grid), parts.eigenfunctions, atol=1e-9)


def test_failure_to_converge_is_an_error(monkeypatch):
    monkeypatch.setattr(eigenpairs, "_MOST_RESTARTS", 1)
    with pytest.raises(RuntimeError, match="did not converge"):
        gf.Decomposition.from_kernel(matern(0.002), np.linspace(0, 1, 400))


def test_weights_of_gappy_repeated_sliced_and_scattered_points():
    x = torch.tensor(square(5))
    full = quadrature_weights(x)
    assert full.sum() == pytest.approx(1)
    torch.testing.assert_close(quadrature_weights(x[3:]), full[3:])
    torch.testing.assert_close(quadrature_weights(x.repeat(2, 1)), full.repeat(2) / 2)
    assert quadrature_weights(x[:5]).tolist() == [0.125, 0.25, 0.25, 0.25, 0.125]
    scattered = np.random.default_rng(0).uniform(0, 3, (50, 2))
    expected = np.ptp(scattered, axis=0).prod() / 50
    np.testing.assert_allclose(quadrature_weights(torch.tensor(scattered)), expected)


def test_scores_are_conditional_expectations():
    t, y = curves()
    y[1, 5:], y[3] = np.nan, np.nan
    model = gf.GPR().fit(t, y)
    parts = model.decompose(np.linspace(0, 3, 70), 3)
    for row, scores in zip(y, parts.scores, strict=True):
        x, seen = t[~np.isnan(row), None], row[~np.isnan(row)] - np.nanmean(y)
        if not len(x):
            assert not scores.any()
            continue
        covariance = dense(model.kernel_, x, x) + model.noise_variance_ * np.eye(len(x))
        expected = parts.eigenvalues * (parts.at(x) @ np.linalg.solve(covariance, seen))
        np.testing.assert_allclose(scores, expected, atol=1e-7)


@pytest.mark.parametrize("method", [gf.Nystrom(20), gf.Vecchia(20), gf.KeOps("torch")], ids=repr)
def test_approximate_fits_decompose(method):
    t, y = curves()
    exact = gf.GPR().fit(t, y)
    kernel, noise = exact.kernel_.requires_grad_(False), exact.noise_variance_
    parts = gf.GPR(kernel, inference=method, noise_variance=noise).fit(t, y).decompose(None, 2)
    np.testing.assert_allclose(parts.eigenvalues, exact.decompose().eigenvalues[:2])
    np.testing.assert_allclose(parts.scores, exact.decompose().scores[:, :2], atol=0.02)


def test_default_grid_kinds_of_result_and_repeatability():
    t, y = curves()
    model = gf.GPR().fit(t[::-1], torch.tensor(y[0], dtype=torch.float32))
    states = torch.get_rng_state(), np.random.get_state()[1].copy()  # noqa: NPY002
    with torch.device("meta"):
        parts = model.decompose(n_components=3)
        values = parts.at([1.0])
    assert torch.equal(states[0], torch.get_rng_state())
    assert np.array_equal(states[1], np.random.get_state()[1])  # noqa: NPY002
    np.testing.assert_array_equal(parts.grid[:, 0], t[::-1])
    assert parts.scores.shape == (3,)
    assert parts.scores.dtype == values.dtype == torch.float32
    assert torch.equal(parts.eigenfunctions, model.decompose(n_components=3).eigenfunctions)
    assert torch.equal(pickle.loads(pickle.dumps(parts)).at([1.0]), values)


def test_explained_share_of_fresh_curves_is_that_of_the_eigenvalues():
    parts = gf.Decomposition.from_kernel(matern(), np.linspace(0, 1, 40) ** 2, 4)
    covariance = dense(matern(), parts.grid, parts.grid)
    fresh = np.random.default_rng(0).multivariate_normal(np.zeros(40), covariance, 5000)
    np.testing.assert_allclose(parts.explained(fresh), parts.cumulative_variance, atol=0.02)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"grid": [0, np.nan]}, "grid must be finite"),
        ({"grid": [1.0]}, "at least two points"),
        ({"n_components": 0}, "n_components must be an integer"),
        ({"weights": [1, 2]}, r"weights must have shape \(3,\)"),
        ({"weights": [1, -2, 1]}, "not negative, but hold -2"),
        ({"kernel": gk.RBFKernel(batch_shape=torch.Size([2]))}, "batch_shape"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        gf.Decomposition.from_kernel(**{"kernel": matern(), "grid": [0, 1, 2], **arguments})


def test_needs_a_fit():
    with pytest.raises(NotFittedError):
        gf.GPR().decompose()
