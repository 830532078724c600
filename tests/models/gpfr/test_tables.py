import numpy as np
import pandas as pd
import pytest
from gpytorch.kernels import MaternKernel, ScaleKernel

import gpfda_torch as gf
from tests.models.common.fdata import FDataGrid

RANDOM = np.random.default_rng(0)
T, IDS = np.array([0.0, 0.1, 0.3, 0.4, 0.7, 1.0]), pd.Index(list("lkjihgfedcba"), name="id")
PEOPLE = pd.DataFrame({"arm": list("bca") * 4, "age": RANDOM.normal(size=12)}, IDS)
NUMBERS = pd.get_dummies(PEOPLE)[["arm_b", "arm_c", "age"]].to_numpy(float)
Z = RANDOM.normal(size=(12, 6))
Y = NUMBERS @ [[3], [-2], [1]] * T + Z + RANDOM.normal(scale=0.1, size=(12, 6)).cumsum(1)
LONG = pd.DataFrame({"id": IDS.repeat(6), "t": np.tile(T, 12), "y": Y.ravel(), "z": Z.ravel()})
LONG = LONG.join(PEOPLE, on="id").sample(frac=1, random_state=0)
START = np.where(T < 0.35, Y, np.nan)


def quick(**settings):
    """With nothing to optimise, so that only the reading of the data can differ."""
    kernel = ScaleKernel(MaternKernel(0.5)).requires_grad_(False)
    basis = gf.basis.BSplineBasis((0, 1), 4)
    return gf.GPFR(kernel, basis=basis, penalty=0.01, joint=False, **settings)


def frame(values):
    return pd.DataFrame(values, IDS, T)


def assert_close(found, wanted):
    np.testing.assert_allclose(found, wanted, atol=2e-3)


@pytest.fixture(scope="module")
def wanted():
    return quick().fit(T, Y, NUMBERS, Z).predict(T, NUMBERS, Z, given=START).mean


@pytest.fixture(scope="module")
def labelled():
    return quick().fit(T, frame(Y).iloc[:, ::-1], PEOPLE.sort_index(), frame(Z).sort_values(0.0))


def test_text_and_shuffled_labels_give_the_fit_of_ordered_numbers(labelled, wanted):
    assert list(labelled.coefficients(T)) == ["intercept", "arm_b", "arm_c", "age", "functional[0]"]
    found = labelled.predict(T, PEOPLE.sort_values("age"), frame(Z)[::-1], given=frame(START))
    assert_close(found.mean, wanted)


@pytest.mark.parametrize(
    "row",
    [PEOPLE.iloc[1], PEOPLE.iloc[1, ::-1], PEOPLE.iloc[1].tolist()],
    ids=["row", "back", "list"],
)
def test_one_curve_of_mixed_covariates(labelled, wanted, row):
    found = labelled.predict(T, row, Z[1], given=START[1]).mean
    assert found.shape == (6,)
    assert_close(found, wanted[1])


def test_a_vector_of_text_and_the_choice_of_reference():
    arms = pd.Categorical(PEOPLE.arm, ["c", "unused", "a", "b"])
    model = quick().fit(T, Y, pd.Series(arms, name="arm"))
    assert list(model.coefficients(T)) == ["intercept", "arm_a", "arm_b"]
    assert model.predict(T, "a").mean.shape == (6,)
    assert model.predict(T, ["a"]).mean.shape == (1, 6)
    each = quick(intercept=False).fit(T, Y, PEOPLE.arm.tolist())
    assert list(each.coefficients(T)) == [f"scalars[0]_{arm}" for arm in "abc"]
    assert_close(each.predict(T, ["b", "a"]).mean[1], each.coefficients(T)["scalars[0]_a"].mean)


@pytest.mark.parametrize("by_curve", [False, True])
def test_a_long_table(wanted, by_curve):
    scalars = PEOPLE.sort_index() if by_curve else LONG[["arm", "age"]].sort_index()[::-1]
    model = quick().fit(LONG.t, LONG.y.sort_values(), scalars, LONG[["z"]], curve=LONG.id)
    assert model.model_.train_targets.shape == (12, 6)  # one group of replicates
    assert_close(model.predict(T, PEOPLE, Z, given=START).mean, wanted)
    new = LONG[(LONG.t < 0.5) | (LONG.id > "d")]
    given = new.y.where(new.t < 0.35)
    found = model.predict(new.t, scalars, new[["z"]], given=given, curve=new.id)
    assert_close(found.mean, wanted.ravel()[new.index])
    with pytest.raises(ValueError, match=r"functional must have the columns \['z'\]"):
        model.predict(new.t, scalars, new[["y"]], curve=new.id)


def test_integer_labels_of_curves_are_not_taken_for_rows(labelled):
    curve, people = (
        pd.Series([2, 0, 1], name="id"),
        PEOPLE[:3].set_axis(pd.RangeIndex(3, name="id")),
    )
    by_label = labelled.predict(np.ones(3), people, np.zeros(3), curve=curve).mean
    by_row = labelled.predict(np.ones(3), people.rename_axis(None), np.zeros(3), curve=curve).mean
    assert_close(by_label, by_row[curve])


def test_lists_of_series_are_aligned(labelled, wanted):
    t, z, y = ([pd.Series(row, list("uvwxyz")) for row in own] for own in ([T] * 12, Z, START))
    found = labelled.predict(t, PEOPLE, [own[::-1] for own in z], given=y)
    assert_close(found.mean, wanted)


def test_fdatagrid(wanted):
    model = quick().fit(None, FDataGrid(Y, T), NUMBERS, FDataGrid(Z, T))
    assert_close(model.predict(T, NUMBERS, FDataGrid(Z, T), given=FDataGrid(START, T)).mean, wanted)
    with pytest.raises(ValueError, match="its own grid"):
        model.predict(T**2, NUMBERS, FDataGrid(Z, T))


def test_a_long_table_without_labels_is_pointed_out():
    with pytest.warns(UserWarning, match="curve="):
        quick().fit(np.tile(T, 12), Y.ravel())


ROWS = {"t": LONG.t, "y": LONG.y, "curve": LONG.id}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"scalars": PEOPLE.rename(str.upper)}, "labels of scalars and y differ"),
        ({"scalars": ["a"] * 12}, r"holds only \['a'\]"),
        ({"scalars": PEOPLE.reset_index()}, "'id' of scalars differs on every curve"),
        ({"scalars": [*range(11), "n/a"]}, "only real numbers or only text, but it has 'n/a'"),
        ({"scalars": [*"ab" * 5, "a", None]}, r"must be finite, .*nan|nan at \[11, 0\]"),
        ({"t": None}, "None only beside an FDataGrid"),
        (ROWS | {"curve": None, "scalars": LONG.age}, "For a long table"),
        (ROWS | {"scalars": LONG[["z"]]}, "'z' of scalars changes along the curve"),
        (ROWS | {"scalars": PEOPLE[1:]}, "no row for the curve 'l'"),
        (ROWS | {"scalars": NUMBERS}, "a row for each of the 72 observations. Or index"),
        (ROWS | {"y": Y}, r"y has shape \(12, 6\), but beside curve"),
        (ROWS | {"curve": LONG.id.where(LONG.t > 0)}, "curve has no label in row"),
        (ROWS | {"curve": "id"}, "a label for each row"),
    ],
)
def test_bad_tables(arguments, message):
    with pytest.raises(ValueError, match=message):
        quick().fit(**{"t": T, "y": frame(Y)} | arguments)


@pytest.mark.parametrize(
    ("scalars", "message"),
    [
        (PEOPLE.replace("a", "d"), r"holds 'd', but the fit saw only \['a', 'b', 'c'\]"),
        (NUMBERS, r"must hold 2 covariate\(s\)"),
        (PEOPLE[["age", "arm"]], "must have the columns"),
        (pd.Series({"arm": "a", "height": 1}), "must have the labels"),
    ],
)
def test_bad_new_scalars(labelled, scalars, message):
    with pytest.raises(ValueError, match=message):
        labelled.predict(T, scalars, Z)
