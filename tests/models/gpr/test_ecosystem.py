"""GPR, NSGPR and MGPR with scikit-learn, pandas and scikit-fda."""

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GridSearchCV, KFold, cross_val_predict, cross_val_score

import gpfda_torch as gf
from tests.models.common.fdata import FDataGrid

T = np.linspace(0, 5, 20)
Y = np.sin(T + np.arange(4)[:, None] * 1.6) + 0.05 * np.random.default_rng(0).normal(size=(4, 20))
FOLDS = KFold(2, shuffle=True, random_state=0)


@pytest.mark.parametrize("model", [gf.GPR(), gf.NSGPR(penalty=10)], ids=repr)
def test_model_selection(model):
    x, y = pd.DataFrame({"t": T}), pd.Series(Y[0])
    predicted = cross_val_predict(model, x, y, cv=FOLDS)
    expected = [1 - np.mean((predicted - Y[0])[b] ** 2) / Y[0, b].var() for _, b in FOLDS.split(T)]
    np.testing.assert_allclose(cross_val_score(model, x, y, cv=FOLDS), expected)
    search = GridSearchCV(model, {"noise_variance": [9, 0.01]}, cv=FOLDS, refit=False)
    assert search.fit(x, y).best_params_ == {"noise_variance": 0.01}


def test_an_fdatagrid_is_its_values_on_its_grid():
    for model in (gf.GPR(), gf.NSGPR(penalty=10)):
        assert model.fit(None, FDataGrid(Y, T)).log_likelihood_ == model.fit(T, Y).log_likelihood_


def test_outputs_are_paired_by_label_and_may_be_fdatagrids():
    first, second = (pd.DataFrame(y, list("abcd"), T) for y in (Y, Y[:, ::-1] + Y))
    arrays = [first.to_numpy(), second.to_numpy()]
    model, shuffled = gf.MGPR("zero").fit([T, T], arrays), second.iloc[[2, 0, 3, 1], ::-1]
    expected = model.predict([T, None])[0].mean
    grids = [FDataGrid(y, T) for y in arrays]
    for xs, ys in (([T, T], [first, shuffled]), ([None, None], grids)):
        found = gf.MGPR("zero").fit(xs, ys).predict([T, None])[0].mean
        np.testing.assert_allclose(found, expected, atol=1e-3)
        np.testing.assert_allclose(model.predict([T, None], (xs, ys))[0].mean, expected)
    with pytest.raises(ValueError, match=r"labels of ys\[1\] and ys\[0\] differ"):
        gf.MGPR().fit([T, T], [first, second.set_axis(list("abce"))])
