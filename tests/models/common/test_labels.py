"""Labels are aligned or refused, never ignored."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch

import gpfda_torch as gf
from gpfda_torch.models.common.arrays import as_array, check_columns, column_labels
from gpfda_torch.models.common.curves import as_curves
from gpfda_torch.models.common.labels import aligned_columns, aligned_rows, on_grid
from tests.models.common.fdata import FDataGrid

T = np.array([0.5, 1.0, 2.0, 4.0])
Y = np.arange(12.0).reshape(3, 4) ** 2
SHUFFLE = [2, 0, 3, 1]
INDEXES = {
    "text": pd.Index(list("abcd")),
    "numbers": pd.Index([3, 5, 8, 9]),
    "named numbering": pd.RangeIndex(4, name="id"),
    "dates": pd.date_range("2020-01-01", periods=4),
    "categories": pd.CategoricalIndex(list("abcd")),
    "levels": pd.MultiIndex.from_product([["a", "b"], [1, 2]]),
}


def triples(x, y, y_std=None):
    """What a fit would see, in an order that does not depend on that of the arguments."""
    curves = as_curves(x, y, y_std, torch.device("cpu"))
    found = []
    for rows, data in zip(curves.rows, curves.groups, strict=True):
        noise = [0] * len(data.x) if data.known_noise is None else data.known_noise.tolist()
        for row, values in zip(rows, data.y.tolist(), strict=True):
            found += [(row, *own) for own in zip(data.x.tolist(), values, noise, strict=True)]
    return sorted(found)


@pytest.mark.parametrize("kind", INDEXES)
def test_rows_follow_the_first_labelled_argument(kind):
    y = pd.Series(T, INDEXES[kind])
    plain, same, table, absent = aligned_rows(t=T, y=y, u=y.iloc[SHUFFLE].to_frame(), v=None)
    assert plain is T
    assert same is y
    assert absent is None
    np.testing.assert_array_equal(table[0], T)


def test_a_table_is_looked_up_for_repeated_labels():
    y, u = pd.Series(T, list("baab")), pd.Series({"a": 1, "c": 3, "b": 2})
    assert aligned_rows(y=y, u=u)[1].tolist() == [2, 1, 1, 2]


@pytest.mark.parametrize(
    ("first", "second"),
    [(None, None), (None, list("dcba")), ([7, 2, 0, 1], None), (list("aabb"), list("aabb"))],
)
def test_labels_that_agree_or_say_nothing_pair_by_position(first, second):
    for own in aligned_rows(y=pd.Series(T, first), x=pd.Series(T, second)):
        np.testing.assert_array_equal(own, T)


@pytest.mark.parametrize(
    ("first", "second", "cause"),
    [
        (list("abcd"), list("abce"), "x has no row 'd'"),
        (list("aabb"), list("abab"), "x has the row 'a' more than once"),
        (INDEXES["dates"], INDEXES["dates"].tz_localize("UTC"), "x has no row Timestamp"),
        (INDEXES["levels"], list("abcd"), "x has no row \\('a', 1\\)"),
        (None, SHUFFLE, "only pandas' default"),
        (SHUFFLE, None, "only pandas' default"),
    ],
)
def test_labels_that_cannot_be_aligned_are_refused(first, second, cause):
    with pytest.raises(ValueError, match=f"{cause}.*to_numpy"):
        aligned_rows(y=pd.Series(T, first), x=pd.Series(T, second))


def test_the_columns_of_curves_are_aligned():
    y = pd.DataFrame(Y, columns=list("abcd"))
    np.testing.assert_array_equal(aligned_columns(y=y, x=y.iloc[:, SHUFFLE])[1], Y)
    with pytest.raises(ValueError, match="x has no column 'a'"):
        aligned_columns(y=y, x=y.rename(columns={"a": "e"}))


def test_one_curve_and_lists_of_curves_are_aligned():
    x, y, std = (pd.Series(own, list("abcd")) for own in (T, Y[1], T / 10))
    assert triples(x.iloc[SHUFFLE], y, std[::-1]) == triples(T, Y[1], T / 10)
    found = triples([x[::-1], x[:3]], [y, y[2::-1]], [std.iloc[SHUFFLE], std[:3]])
    assert found == triples([T, T[:3]], [Y[1], Y[1, :3]], [T / 10, T[:3] / 10])


def test_replicates_are_aligned_with_their_inputs_and_errors():
    expected = triples(T, Y, Y / 10)
    named, timed = (pd.DataFrame(Y, list("pqr"), own) for own in (list("abcd"), T))
    x = pd.Series(T, list("abcd"))
    assert triples(x.iloc[SHUFFLE], named, named.iloc[::-1, ::-1] / 10) == expected
    assert triples(T, timed.iloc[:, SHUFFLE], timed / 10) == expected
    assert triples(pd.Series(T, [9, 4, 2, 1]), timed, Y / 10) == expected
    assert triples(T, named, x[::-1]) == triples(T, Y, T)
    assert triples((named + 1).iloc[::-1, SHUFFLE], named) == triples(Y + 1, Y)


@pytest.mark.parametrize(
    ("fitted", "given"),
    [
        (T, T[::-1]),
        (T, T + 1),
        (range(4), SHUFFLE),
        (list("abcd"), list("abdc")),
        (list("abcd"), T),
    ],
)
def test_other_columns_than_the_fit_saw_are_refused(fitted, given):
    labels = column_labels(pd.DataFrame(Y, columns=fitted))
    with pytest.raises(ValueError, match=r"x must have the columns .* where fit had"):
        check_columns("x", pd.DataFrame(Y, columns=given), labels)


@pytest.mark.parametrize(
    ("fitted", "given"),
    [(T / 3, np.float32(T / 3)), (2 * T, ["1", "2", "4", "8"]), (T, None), (None, list("abcd"))],
)
def test_the_same_columns_in_another_type_or_unlabelled_are_accepted(fitted, given):
    labels = column_labels(pd.DataFrame(Y, columns=fitted))
    check_columns("x", pd.DataFrame(Y, columns=given), labels)


@pytest.mark.parametrize("columns", [T, T.astype(str), pd.to_datetime(T, unit="D")])
def test_columns_that_are_times_follow_the_grid(columns):
    frame = pd.DataFrame(Y, columns=columns)
    np.testing.assert_array_equal(on_grid("y", frame.iloc[:, SHUFFLE], T[::-1])[0], Y[:, ::-1])
    np.testing.assert_array_equal(on_grid("y", frame, T / 4)[0], Y)  # the same in other units
    with pytest.warns(UserWarning, match="unsorted times, but are not the points of grid"):
        on_grid("y", frame.iloc[:, SHUFFLE], T / 4)
    with pytest.warns(UserWarning, match="uneven.*Pass them as y_grid"):
        assert on_grid("y", frame, None, "y_grid")[1] is None


@pytest.mark.parametrize(
    "columns", [None, [8, 6, 4, 2], pd.date_range("2020", periods=4, freq="MS")]
)
def test_even_columns_need_no_grid(columns):
    with warnings.catch_warnings(action="error"):
        on_grid("y", pd.DataFrame(Y, columns=columns), None)


def test_an_fdatagrid_brings_its_grid():
    curves = FDataGrid(Y, T)
    for grid in (None, T.tolist()):
        values, found = on_grid("x", curves, grid)
        np.testing.assert_array_equal(values, Y)
        np.testing.assert_array_equal(found, T)
    assert triples(None, curves) == triples(T, curves) == triples(T, Y)
    for wrong in (T + 0.1, T[:3]):
        with pytest.raises(ValueError, match=r"x has its own grid, of 4 points from 0\.5 to 4"):
            on_grid("x", curves, wrong)
    with pytest.raises(ValueError, match="where fit had"):
        check_columns("x", FDataGrid(Y, 2 * T), column_labels(curves))


def test_surfaces_and_coordinates_of_an_fdatagrid():
    surfaces, vectors = FDataGrid(Y, [0, 1], [5, 7]), FDataGrid(Y, [0, 1])
    assert triples(None, surfaces) == triples([[0, 5], [0, 7], [1, 5], [1, 7]], Y)
    assert as_array("x", vectors).shape == (3, 2, 2)
    with pytest.raises(ValueError, match="its grid has 2 axes"):
        on_grid("x", surfaces, None)
    with pytest.raises(ValueError, match="y has 2 coordinates"):
        triples(None, vectors)


@pytest.mark.parametrize("kind", [gf.ProductFPCA, gf.MarginalFPCA])
def test_separable_components_follow_labels_and_grids(kind):
    x = pd.DataFrame([[0, 5], [0, 7], [1, 5], [1, 7]], list("abcd"))
    expected = kind(1).fit(x.to_numpy(), Y).decomposition_.eigenfunctions
    frames = x.iloc[SHUFFLE], pd.DataFrame(Y, columns=x.index)
    for data in (frames, (None, FDataGrid(Y, [0, 1], [5, 7]))):
        np.testing.assert_allclose(kind(1).fit(*data).decomposition_.eigenfunctions, expected)


def test_metrics_refuse_shuffled_labels():
    truth = pd.DataFrame(Y, list("pqr"), T)
    assert gf.metrics.rmse(truth, truth + 1) == gf.metrics.rmse(truth, pd.DataFrame(Y + 1)) == 1
    for mean in (truth[::-1], truth.iloc[:, SHUFFLE], truth.mean()[::-1]):
        with pytest.raises(ValueError, match="mean has the labels of truth in another order"):
            gf.metrics.rmse(truth, mean)
