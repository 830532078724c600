"""PACE on matrices, data frames and FDataGrids, and in scikit-learn's pipelines."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.cluster import KMeans
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import adjusted_rand_score
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline

import gpfda_torch as gf
from tests.models.common.fdata import FDataGrid

RANDOM, T = np.random.default_rng(0), np.linspace(1, 3, 9) ** 2
CLASSES = np.array(["ill", "well"] * 20)
X = np.outer(3 * (CLASSES == "ill") + RANDOM.normal(0, 0.3, 40), np.sqrt(T))
X = np.where(RANDOM.random(X.shape) < 0.3, np.nan, X + RANDOM.normal(0, 0.3, X.shape))
ROWS = np.repeat(np.arange(40), 9), np.tile(T, 40), X.ravel()
FRAME = pd.DataFrame(X, [f"p{k}" for k in range(40)], T)


@pytest.fixture(scope="module")
def long():
    return gf.PACE(1).fit(*ROWS)


@pytest.mark.parametrize(
    ("grid", "arguments"),
    [
        (T, [X]),
        (T, [X.tolist(), CLASSES]),
        (None, [T, X]),
        (None, [FRAME.iloc[:, ::-1]]),
        (T, [FRAME.iloc[:, ::-1]]),
        (None, [FDataGrid(X, T)]),
    ],
)
def test_every_form_gives_the_fit_of_the_long_one(long, grid, arguments):
    model = gf.PACE(1, grid=grid)
    assert_allclose(model.fit(*arguments).scores_, long.scores_, atol=1e-6)
    assert_allclose(model.transform(FRAME.iloc[::-1, ::-1]), long.scores_[::-1], atol=1e-6)


def test_a_frame_brings_its_labels_and_its_own_times(long):
    early = np.where(T < 4, X, np.nan)
    wanted = long.predict([12], T, given=(*ROWS[:2], early.ravel()))
    assert_allclose(long.predict(["p12"], T, given=FRAME.loc[:, T < 4]).mean, wanted.mean)
    model = gf.PACE(1).set_output(transform="pandas")
    scores = model.fit_transform(FRAME)
    assert scores.index.equals(FRAME.index)
    assert scores.columns.tolist() == ["pace0"]
    assert_allclose(model.predict("p12", T).mean, long.predict(12, T).mean, atol=1e-6)


def test_shuffled_series_are_aligned(long):
    table = pd.DataFrame(dict(zip("ity", ROWS, strict=True)), index=np.arange(360) + 5)
    other = table.sample(frac=1, random_state=0)
    assert_allclose(gf.PACE(1).fit(table.i, other.t, other.y).scores_, long.scores_)
    found = long.predict(table.i, other.t, paired=True).mean
    assert_allclose(found, long.predict(range(40), T).mean.ravel())


def test_scores_feed_a_classifier_and_a_clustering():
    steps = make_pipeline(gf.PACE(1, grid=T), LogisticRegression())
    assert cross_val_score(steps, X, CLASSES, cv=2, error_score="raise").min() == 1
    found = make_pipeline(gf.PACE(1), KMeans(2, random_state=0)).fit_predict(FRAME)
    assert adjusted_rand_score(CLASSES, found) == 1


def test_derivatives(long):
    t, step = np.array([2.0, 5.5]), 1e-5
    for function in (long.mean_function_, long.eigenfunctions_):
        for order in (1, 2):
            change = function(t + step, order - 1) - function(t - step, order - 1)
            assert_allclose(function(t, derivative=order), change / (2 * step), atol=1e-6)
    with pytest.raises(ValueError, match="0, 1 or 2"):
        long.mean_function_(t, 3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([np.column_stack(ROWS)], "looks like a long table"),
        ([np.column_stack(ROWS[1::-1]), ROWS[2]], "looks like a long table"),
        ([np.column_stack(2 * ROWS)], "looks like a long table"),
        (ROWS[1:], r"three vectors \(curve, t, y\)"),
        ([T, X.T], "Curves are rows"),
        ([np.stack([X, X], 1)], "must hold curves as rows"),
        ([X * np.inf], "finite or NaN"),
    ],
)
def test_bad_matrices_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        gf.PACE(1).fit(*arguments)


def test_columns_of_unknown_times_are_refused(long):
    with pytest.raises(ValueError, match="times of the columns of x are unknown"):
        long.transform(X)
    with pytest.raises(ValueError, match="use conditional_scores"):
        long.transform(T)
    named = pd.DataFrame(X).add_prefix("visit")
    with pytest.raises(ValueError, match="'visit8' where fit had 'visit0'"):
        gf.PACE(1, grid=T).fit(named).transform(named.iloc[:, ::-1])
    with pytest.raises(ValueError, match="Several rows in given have the label 'p0'"):
        long.predict(["p0"], T, given=FRAME.iloc[[0, 0]])
