"""Product and Marginal FPCA against their definitions."""

import pickle

import numpy as np
import pytest
import torch
from sklearn.base import clone

import gpfda_torch as gf

S, T = np.linspace(0, 1, 7) ** 2, np.linspace(0, 3, 9)
X = np.stack(np.meshgrid(S, T, indexing="ij"), -1).reshape(-1, 2)
WS, WT = (np.trapezoid(np.eye(len(axis)), axis) for axis in (S, T))
Y = np.random.default_rng(0).normal(size=(12, 7, 9)).cumsum(1).cumsum(2)
CENTRED = Y - Y.mean(0)
MODELS = [gf.ProductFPCA(5), gf.MarginalFPCA(5), gf.MarginalFPCA(5, axis=-1)]


def eigenfunctions(covariance, weights):
    root = np.sqrt(weights)
    return np.linalg.eigh(root[:, None] * covariance * root)[1].T / root


def check(model, candidates):
    """The model finds the best of the (K, 7, 9) candidates, whatever the order of the points."""
    scores = np.einsum("rst,kst,s,t->rk", CENTRED, candidates, WS, WT)
    best = scores.var(0).argsort()[::-1][:5]
    order = np.random.default_rng(0).permutation(len(X))
    parts = model.fit(X[order], Y.reshape(12, -1)[:, order]).decomposition_
    signs = np.sign(parts.scores[0] * scores[0, best])
    np.testing.assert_allclose(parts.eigenvalues, scores.var(0, ddof=1)[best])
    np.testing.assert_allclose(parts.scores * signs, scores[:, best])
    np.testing.assert_allclose(parts.at(X) * signs[:, None], candidates[best].reshape(5, -1))
    np.testing.assert_allclose(parts.total_variance, WS @ Y.var(0, ddof=1) @ WT)


def along_s():
    return eigenfunctions(np.einsum("rst,rut,t->su", CENTRED, CENTRED, WT), WS)


def test_product_follows_its_definition():
    along_t = eigenfunctions(np.einsum("rst,rsu,s->tu", CENTRED, CENTRED, WS), WT)
    check(gf.ProductFPCA(5), np.einsum("js,lt->jlst", along_s(), along_t).reshape(-1, 7, 9))


def test_marginal_follows_its_definition():
    candidates = []
    for psi in along_s():
        scores = np.einsum("rst,s->rt", CENTRED, psi * WS)
        candidates += [np.outer(psi, phi) for phi in eigenfunctions(scores.T @ scores, WT)]
    check(gf.MarginalFPCA(5), np.array(candidates))
    swapped = gf.MarginalFPCA(5, axis=1).fit(X[:, ::-1], Y.reshape(12, -1)).decomposition_
    plain = gf.MarginalFPCA(5).fit(X, Y.reshape(12, -1)).decomposition_
    np.testing.assert_allclose(swapped.eigenfunctions, plain.eigenfunctions)


@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_three_axes_are_complete_and_orthonormal(model):
    x = np.mgrid[0:1:3j, 0:2:4j, 0:1:5j].reshape(3, -1).T
    y = torch.tensor(np.random.default_rng(0).normal(size=(30, 60)))
    with torch.device("meta"):
        model = clone(model).set_params(n_components=99).fit(x, y)
    parts = pickle.loads(pickle.dumps(model)).decomposition_
    torch.testing.assert_close(parts.project(parts.eigenfunctions), torch.eye(60).double())
    torch.testing.assert_close(model.mean_ + parts.scores @ parts.eigenfunctions, y)
    torch.testing.assert_close(parts.explained(y - model.mean_), parts.cumulative_variance)
    assert model.summary()["cumulative share"].iloc[-1] == pytest.approx(1)


def test_interpolates_inside_the_grid_only():
    parts = gf.ProductFPCA(2).fit(X, Y.reshape(12, -1)).decomposition_
    np.testing.assert_allclose(parts.at([X[:2].mean(0)])[:, 0], parts.eigenfunctions[:, :2].mean(1))
    with pytest.raises(ValueError, match="inside the grid"):
        parts.at([[2, 0]])


@pytest.mark.parametrize(
    ("x", "y", "axis", "message"),
    [
        (X, Y, 0, r"y has shape \(12, 7, 9\)"),
        (X[1:], Y.reshape(12, -1)[:, 1:], 0, "each point of a grid once"),
        (X, np.where(Y > 9, np.nan, Y).reshape(12, -1), 0, "y must be complete"),
        (X, np.ones((3, 63)), 0, "nothing varies"),
        (X, Y.reshape(12, -1), 2, "axis must be one of the 2 columns"),
    ],
)
def test_bad_input_is_named(x, y, axis, message):
    with pytest.raises(ValueError, match=message):
        gf.MarginalFPCA(axis=axis).fit(x, y)
