"""What both regressions of curves on curves do with labels, grids and scikit-learn's tools."""

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GridSearchCV, cross_val_score

import gpfda_torch as gf
from tests.models.common.fdata import FDataGrid

RANDOM, T = np.random.default_rng(0), np.linspace(0, 1, 6) ** 2
X = RANDOM.normal(size=(16, 1)) + RANDOM.normal(scale=0.2, size=(16, 6))
Y = X.mean(1, keepdims=True) * (1 + T) + RANDOM.normal(scale=0.05, size=X.shape)


@pytest.mark.parametrize(
    "model", [gf.FunctionOnFunctionGP(nugget=False), gf.FunctionalLinearModel()]
)
def test_labels_and_grids_are_followed(model):
    wanted = model.fit(X, Y, T, T).predict(X).mean
    x, y = (pd.DataFrame(values, list("abcdefghijklmnop"), T) for values in (X, Y))
    np.testing.assert_allclose(model.fit(x[::-1], y[T[::-1]], T, T).predict(x).mean, wanted)
    with pytest.raises(ValueError, match="cannot be aligned"):
        model.fit(x.rename({"a": "z"}), y, T, T)
    named = y.add_prefix("at ")
    assert model.fit(X, named).score(X, named.iloc[:, ::-1]) == model.score(X, Y)
    model.fit(FDataGrid(X, T), FDataGrid(Y, T))
    np.testing.assert_allclose(model.predict(FDataGrid(X, T)).mean, wanted)
    with pytest.raises(ValueError, match="x_new has its own grid"):
        model.predict(FDataGrid(X, T + 1))


def test_model_selection():
    assert cross_val_score(gf.FunctionalLinearModel(), X, Y, cv=2).min() > 0.9
    grid, scoring = {"kernel": ["matern12", "gaussian"]}, "neg_mean_squared_error"
    search = GridSearchCV(gf.FunctionOnFunctionGP(nugget=False), grid, cv=2, scoring=scoring)
    assert search.fit(X, Y, x_grid=T, y_grid=T).best_params_ == {"kernel": "gaussian"}
