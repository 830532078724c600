"""scikit-learn's model selection reads a `Prediction` as its mean."""

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.base import BaseEstimator, is_regressor
from sklearn.linear_model import Ridge
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV, cross_val_predict, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import gpfda_torch as gf
from gpfda_torch.models.common.scoring import ScoredRegressor

RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(18, 2))
Y = X @ RANDOM.normal(size=(2, 3)) + RANDOM.normal(0, 0.3, (18, 3))


class Line(ScoredRegressor, BaseEstimator):
    def __init__(self, alpha=1.0):
        self.alpha = alpha

    def fit(self, x, y):
        self.line_ = Ridge(self.alpha).fit(np.asarray(x), y)
        return self

    def predict(self, x):
        mean = torch.tensor(self.line_.predict(np.asarray(x)), requires_grad=True)
        return gf.Prediction(mean, torch.ones_like(mean))


@pytest.mark.parametrize("y", [Y, Y[:, 0]], ids=["curves", "numbers"])
@pytest.mark.parametrize(
    "scoring", [None, "r2", "neg_mean_squared_error", "neg_median_absolute_error"]
)
def test_scores_are_those_of_the_mean(y, scoring):
    ours, theirs = (cross_val_score(own, X, y, scoring=scoring, cv=3) for own in (Line(), Ridge()))
    np.testing.assert_allclose(ours, theirs, equal_nan=False)


def test_predictions_searches_and_pipelines():
    assert is_regressor(Line())
    np.testing.assert_allclose(cross_val_predict(Line(), X, Y), cross_val_predict(Ridge(), X, Y))
    search = GridSearchCV(make_pipeline(StandardScaler(), Line()), {"line__alpha": [99, 0.1]})
    assert search.fit(X, Y).best_params_ == {"line__alpha": 0.1}
    assert search.predict(X).std.shape == Y.shape


def test_a_score_skips_gaps_and_follows_labels_and_weights():
    model, weights = Line().fit(X, Y), RANDOM.uniform(size=18)
    expected = r2_score(Y[2:, :2], np.asarray(model.predict(X))[2:, :2], sample_weight=weights[2:])
    gappy = Y.copy()
    gappy[:2] = gappy[:, 2] = np.nan
    x, y = (pd.DataFrame(own, range(5, 23)) for own in (X, gappy))
    found = model.score(x[::-1], y, pd.Series(weights, y.index).sample(frac=1, random_state=0))
    assert found == pytest.approx(expected)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [((X, Y.T), "y has shape"), ((X[:1], Y[:1]), "two rows"), ((X, Y, [1]), "sample_weight")],
)
def test_bad_arguments_of_score(arguments, message):
    with pytest.raises(ValueError, match=message):
        Line().fit(X, Y).score(*arguments)
