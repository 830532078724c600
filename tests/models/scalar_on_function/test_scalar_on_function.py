"""FPCR and FPLS against scikit-learn and dense algebra, and inside scikit-learn's tools."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.cross_decomposition import PLSRegression
from sklearn.decomposition import PCA
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import gpfda_torch as gf

GRIDS = [np.linspace(0, 2, 24), 5 + np.linspace(0, 1, 15) ** 2]
both = pytest.mark.parametrize("kind", [gf.FPCR, gf.FPLS])


def trapezoid(t):
    return np.trapezoid(np.eye(len(t)), t)


def simulate(count=60, seed=0, noise=0.05, kept=1.0):
    """Two covariates that share one of their three scores, and a response."""
    random = np.random.default_rng(seed)
    scores, (s, t) = random.normal(size=(count, 3)), GRIDS
    x = [
        scores[:, :2] @ [2 * np.sin(s), np.cos(2 * s)],
        scores[:, 1:] @ [np.ones_like(t), np.cos(3 * (t - 5))],
    ]
    y = 3 + scores @ [0.5, -1, 1] + random.normal(0, 0.05, count)
    x = [own + random.normal(0, noise, own.shape) for own in x]
    return [np.where(random.random(own.shape) < kept, own, np.nan) for own in x], y


X, Y = simulate()
NEW, NEW_Y = simulate(40, seed=1)


@pytest.mark.parametrize("count", [1, 3, 12])
def test_fpls_on_an_even_grid_is_pls_up_to_the_quadrature_weights(count):
    root = np.sqrt(trapezoid(GRIDS[0]))
    ours = gf.FPLS(count, grid=GRIDS[0]).fit(X[0], Y)
    theirs = PLSRegression(count, scale=False).fit(X[0] * root, Y)
    np.testing.assert_allclose(ours.predict(NEW[0]), theirs.predict(NEW[0] * root), atol=1e-8)
    np.testing.assert_allclose(ours.slopes_[0] * root, theirs.coef_[0], atol=1e-8)


@both
@pytest.mark.parametrize("scale", [False, True])
def test_several_covariates_on_uneven_grids(kind, scale):
    rules = [trapezoid(t) for t in GRIDS]
    totals = [own.var(0, ddof=1) @ w if scale else 1 for own, w in zip(X, rules, strict=True)]
    root = np.sqrt(np.hstack([w / total for w, total in zip(rules, totals, strict=True)]))
    pcr = make_pipeline(PCA(4, svd_solver="full"), LinearRegression())
    theirs = (pcr if kind is gf.FPCR else PLSRegression(4, scale=False)).fit(np.hstack(X) * root, Y)
    ours = kind(4, grid=GRIDS, scale=scale).fit(X, Y)
    np.testing.assert_allclose(ours.predict(NEW), theirs.predict(np.hstack(NEW) * root))

    integrals = map(np.trapezoid, map(np.multiply, NEW, ours.slopes_), GRIDS)
    np.testing.assert_allclose(ours.predict(NEW), ours.intercept_ + sum(integrals))
    basis, centred = np.hstack(ours.components_) * root, np.hstack(X) - np.hstack(X).mean(0)
    np.testing.assert_allclose(basis @ basis.T, np.eye(4), atol=1e-12)
    np.testing.assert_allclose(ours.scores_, centred * root @ basis.T, atol=1e-12)
    assert ours.summary().loc["R² with 4", "value"] == pytest.approx(ours.score(X, Y))


@both
def test_stages_are_the_smaller_models_and_end_in_least_squares(kind):
    stages = list(kind(39).fit(X, Y).staged_predict(NEW))
    np.testing.assert_allclose(stages[2], kind(3).fit(X, Y).predict(NEW))
    full = LinearRegression().fit(np.hstack(X), Y)
    np.testing.assert_allclose(stages[-1], full.predict(np.hstack(NEW)))


def test_fpls_stops_when_its_span_does():
    x = np.vstack([np.eye(3), -np.eye(3)]) * [2**0.5, 1, 2**0.5]  # equal eigenvalues
    model = gf.FPLS(3).fit(x, x[:, 0])
    assert model.n_components_ == 1
    np.testing.assert_allclose(model.predict(x), x[:, 0], atol=1e-12)


@both
@pytest.mark.parametrize("kept", [1.0, 0.5])
def test_results_follow_the_units(kind, kept):
    x, y = simulate(kept=kept)
    plain = kind(3, grid=GRIDS).fit(x, y)
    moved = [1e6 * x[0] + 1e8, 1e-7 * x[1]]
    other = kind(3, grid=[GRIDS[0] * 3600 + 1e9, GRIDS[1]]).fit(moved, 1e-9 * y - 1e-7)
    np.testing.assert_allclose((other.predict(moved) + 1e-7) * 1e9, plain.predict(x), atol=1e-4)
    np.testing.assert_allclose(other.slopes_[0] * 3600e15, plain.slopes_[0], atol=1e-4)
    np.testing.assert_allclose(other.slopes_[1] * 100, plain.slopes_[1], atol=1e-4)


@both
def test_every_form_of_x_gives_the_same_fit(kind):
    x = [X[0][:, :15], X[1]]
    expected = kind().fit(x, Y).predict(x)
    for form in (np.stack(x, 1), [own.tolist() for own in x], tuple(map(pd.DataFrame, x))):
        np.testing.assert_allclose(kind().fit(form, pd.Series(Y)).predict(form), expected)
    joined = kind(grid=[range(15)] * 2).fit(np.hstack(x), Y)
    np.testing.assert_allclose(joined.predict(x), expected)
    nested = kind(grid=GRIDS[0].tolist()).fit(X[0].tolist(), Y.tolist())
    assert [slope.shape for slope in nested.slopes_] == [(24,)]
    dated = kind(grid=pd.date_range("2020-01-01", periods=24)).fit(X[0], Y)
    np.testing.assert_allclose(dated.predict(NEW[0]), nested.predict(NEW[0]))


@both
def test_missing_responses_and_constant_covariates_change_nothing(kind):
    y, x = np.where(np.arange(60) < 50, Y, np.nan), [X[0], np.full((60, 4), 0.1)]
    model, expected = kind().fit(x, y), kind().fit(X[0][:50], Y[:50])
    np.testing.assert_allclose(model.predict(x), expected.predict(X[0]))
    np.testing.assert_allclose(model.slopes_[1], 0, atol=1e-12)
    assert model.score(x, y) == pytest.approx(expected.score(X[0][:50], Y[:50]))


@both
@pytest.mark.parametrize("kept", [1.0, 0.5])
def test_tensors_stay_on_their_device_and_models_can_be_copied(kind, kept):
    x, y = simulate(kept=kept)
    x, y = [torch.tensor(own).float() for own in x], torch.tensor(y).float()
    with torch.device("meta"):
        model = kind(3, grid=GRIDS).fit(x, y)
        found = model.predict(x)
    assert found.dtype == model.slopes_[0].dtype == torch.float32
    for twin in (copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert torch.equal(twin.predict(x), found)


@both
@pytest.mark.parametrize("covariance", ["auto", "pace"])
def test_sparse_curves_by_pace(kind, covariance):
    (x, y), (new, new_y) = simulate(150, kept=0.3), simulate(seed=1, kept=0.3)
    model = kind(3, grid=GRIDS, covariance=covariance).fit(x, y)
    assert all(isinstance(own, gf.PACE) for own in model.covariance_models_)
    assert model.score(new, new_y) > 0.9
    dense = kind(3, grid=GRIDS).fit(*simulate(150))
    np.testing.assert_allclose(np.hstack(model.slopes_), np.hstack(dense.slopes_), atol=0.15)
    unseen = model.predict(np.full((1, 39), np.nan))
    np.testing.assert_allclose(unseen, y.mean(), atol=0.1)


def test_the_pace_covariance_includes_what_was_not_seen():
    (x, _), y = simulate(100, noise=0.5, kept=0.12)
    model = gf.FPCR(1, grid=GRIDS[0], covariance=gf.PACE(2), scale=False).fit(x, y)
    (pace,), root = model.covariance_models_, np.sqrt(trapezoid(GRIDS[0]))
    functions = pace.eigenfunctions_(GRIDS[0]).numpy() * root
    scores = np.cov(pace.scores_.numpy().T) + pace.score_covariances_.numpy().mean(0)
    first = np.linalg.eigh(functions.T @ scores @ functions)[1][:, -1]
    np.testing.assert_allclose(abs(model.components_[0][0] * root), abs(first), atol=1e-9)


def test_sparse_curves_by_mgpr():
    x, y = simulate(30)
    x[0][:15, ::2] = x[1][15:, ::2] = np.nan
    model = gf.FPCR(6, grid=GRIDS, covariance="mgpr", scale=False).fit(x, y)
    root = np.sqrt(np.hstack([trapezoid(t) for t in GRIDS]))
    covariance = model.covariance_models_[0].covariance(GRIDS).numpy()
    first = np.linalg.eigh(covariance * np.outer(root, root))[1][:, -1]
    np.testing.assert_allclose(abs(np.hstack(model.components_)[0] * root), abs(first), atol=1e-8)
    assert model.score(NEW, NEW_Y) > 0.95
    assert np.isfinite(model.predict([NEW[0][:1], np.full((1, 15), np.nan)])).all()


def test_mgpr_does_not_take_the_mean_function_for_variance():
    (x, _), y = simulate(30)
    x[:15, ::2] = np.nan
    with torch.device("meta"):
        plain, moved = (
            gf.FPLS(grid=GRIDS[0], covariance="mgpr").fit(x + shift, y).slopes_[0]
            for shift in (0, 30 * GRIDS[0])
        )
    np.testing.assert_allclose(moved, plain, atol=0.05)


@both
def test_one_gap_changes_little_even_if_fit_saw_none(kind):
    complete, gappy = kind(5, grid=GRIDS).fit(X, Y), np.hstack(X)
    gappy[0, 3] = np.nan
    np.testing.assert_allclose(complete.predict(gappy), complete.predict(X), atol=0.02)
    model = kind(5, grid=GRIDS).fit(gappy, Y)
    np.testing.assert_allclose(model.predict(NEW), complete.predict(NEW), atol=0.02)
    assert model.summary()["value"].tolist()[2:4] == ["PACE", "empirical"]


@both
def test_grid_search_over_a_pipeline_with_several_sparse_covariates(kind):
    x, y = simulate(kept=0.6)
    steps = make_pipeline(StandardScaler(with_std=False), kind(grid=GRIDS))
    counts = {f"{kind.__name__.lower()}__n_components": [1, 3]}
    search = GridSearchCV(steps, counts, cv=2, error_score="raise").fit(np.hstack(x), y)
    assert search.best_estimator_[-1].n_components_ == 3
    assert search.score(np.hstack(NEW), NEW_Y) > 0.95


def test_grid_search_over_stacked_covariates():
    x = np.stack([X[0][:, :15], X[1]], 1)
    search = GridSearchCV(gf.FPLS(), {"n_components": [1, 3]}, error_score="raise").fit(x, Y)
    assert search.best_score_ > 0.95


def worded_otherwise(_):
    checks = "check_complex_data", "check_dtype_object", "check_estimators_empty_data_messages"
    return dict.fromkeys(checks, "refused with the package's own ValueError")


@parametrize_with_checks([gf.FPCR(), gf.FPLS()], expected_failed_checks=worded_otherwise)
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@both
@pytest.mark.parametrize(
    ("settings", "x", "y", "message"),
    [
        ({"grid": GRIDS[1]}, X[0], Y, r"have \[24\] points, but grid has \[15\]"),
        ({"grid": GRIDS[::-1]}, X, Y, r"have \[24, 15\] points, but grid has \[15, 24\]"),
        ({"grid": [GRIDS[0], None]}, X, Y, r"grid\[1\] must be a vector of times, not None"),
        ({"grid": np.ones(24)}, X[0], Y, "must span an interval"),
        ({}, [[1, 2, 3], [1, 2]], [1, 2], "must share one grid, but have from 2 to 3"),
        ({}, [X[0], X[1][:50]], Y, r"same number of curves, but have \[60, 50\]"),
        ({}, X[0].T, Y, "x has 24 curves, but y has 60"),
        ({}, [X[0], X[1] * np.inf], Y, r"x\[1\] must be finite or NaN"),
        ({}, X[0] * 1j, Y, "complex"),
        ({}, X[0][:, :0], Y, r"has shape \(60, 0\)"),
        ({}, np.full((60, 5), 0.1), Y, "all the same"),
        ({}, [X[0], X[1] * np.nan], Y, "PACE cannot fit covariate 1"),
        ({}, X, np.full(60, 0.1), "y is constant at 0.1"),
        ({"n_components": 0}, X, Y, "n_components must be an integer of at least 1, not 0"),
        ({"n_components": 60}, X, Y, "60 cases allow at most 59"),
        ({"n_components": 40}, X, Y, "39 points allow at most 39"),
        ({"n_components": 4}, simulate(noise=0)[0], Y, "curves vary allow at most 3"),
        ({"covariance": "smooth"}, X, Y, "covariance must be .* not 'smooth'"),
        ({"covariance": "empirical"}, simulate(kept=0.5)[0], Y, "needs complete curves"),
    ],
)
def test_bad_input(kind, settings, x, y, message):
    with pytest.raises(ValueError, match=message):
        kind(**settings).fit(x, y)


def test_new_curves_must_match_the_fitted_ones():
    with pytest.raises(ValueError, match=r"\[15, 24\] points, but the fitted grids have \[24, 15"):
        gf.FPLS().fit(X, Y).predict(X[::-1])
    frame = pd.DataFrame(X[1]).add_prefix("t")
    with pytest.raises(ValueError, match="column 't14' where fit had 't0'"):
        gf.FPLS().fit(frame, Y).predict(frame.iloc[:, ::-1])
