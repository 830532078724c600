"""A few gaps in long curves are filled without a PACE."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import gpfda_torch as gf
from gpfda_torch.models.scalar_on_function import neighbours

RANDOM, T = np.random.default_rng(0), np.linspace(0, 1, 40)
X = RANDOM.normal(size=(60, 2)) @ [np.sin(9 * T), np.cos(5 * T)] + RANDOM.normal(0, 0.01, (60, 40))
Y = X[:, 7] - X[:, 30]
GAPPY = X.copy()
GAPPY[3, 20] = GAPPY[8, :3] = np.nan


def test_a_gap_is_the_ridge_regression_on_its_neighbours(monkeypatch):
    monkeypatch.setattr(neighbours, "_RIDGES", (-3.0, -3.0, 1))
    monkeypatch.setattr(neighbours, "_ENTRIES_AT_ONCE", 1)
    found = neighbours.filled_from_neighbours(*map(torch.tensor, (T, GAPPY, GAPPY)))
    near, others = np.r_[14:20, 21:27], np.delete(X, 3, axis=0)
    centred = X - others.mean(0)
    design = np.delete(centred, 3, axis=0)
    gram = design[:, near].T @ design[:, near]
    gram += 1e-3 * np.linalg.eigvalsh(gram)[-1] * np.eye(12)
    slopes = np.linalg.solve(gram, design[:, near].T @ design[:, 20])
    assert found[3, 20] == pytest.approx(others[:, 20].mean() + centred[3, near] @ slopes)


def test_a_few_gaps_need_no_pace_until_it_is_read():
    with torch.device("meta"):
        model = gf.FPLS(2).fit(GAPPY, Y)
    assert_allclose(model.predict(GAPPY), gf.FPLS(2).fit(X, Y).predict(X), atol=0.01)
    assert model.summary().loc["covariance of x[0]", "value"] == "empirical, with gaps filled"
    assert not model._source.fitted
    assert model.covariance_models_[0].n_components_ == 2
    assert model.fit(X, Y).covariance_models_ == [None]


@pytest.mark.parametrize("gap", [np.s_[0, 15:], np.s_[:, 11]])
def test_long_gaps_and_empty_columns_go_to_pace(gap):
    x = GAPPY.copy()
    x[gap] = np.nan
    model = gf.FPLS(2).fit(x, Y)
    assert model.summary().loc["covariance of x[0]", "value"] == "PACE"
    assert model.score(x, Y) > 0.99
    assert gf.FPLS(2).fit(X, Y).score(x, Y) > 0.99
