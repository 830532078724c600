"""What GPR, NSGPR, MGPR and GPFR must all do alike."""

import datetime
import pickle

import numpy as np
import pandas as pd
import pytest

import gpfda_torch as gf
from gpfda_torch.models.common.arrays import as_array

T = np.linspace(0, 3, 12)
RANDOM = np.random.default_rng(0)
Y = RANDOM.normal(size=(6, 2)) @ [np.sin(T), np.cos(2 * T)] + RANDOM.normal(0, 0.1, (6, 12))
ESTIMATORS = [gf.GPR, gf.NSGPR, gf.MGPR, gf.GPFR]


def fitted(kind, **settings):
    return kind(**settings).fit(*(([T, T], [Y, Y[::-1]]) if kind is gf.MGPR else (T, Y)))


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_an_approximation_shows_neither_in_the_errors_nor_in_the_kernel(kind):
    model = pickle.loads(pickle.dumps(fitted(kind, inference=gf.Nystrom(8))))
    errors = model.standard_errors()
    assert errors["std_error"].notna().any()
    assert not errors.index.str.contains("inducing").any()
    assert model.decompose(n_components=2).scores.shape == (6, 2)
    assert model.kernel_ is model.model_.covar_module.base_kernel


@pytest.mark.parametrize(
    ("times", "days"),
    [
        (pd.Timestamp("1970-01-03 12:00"), 2.5),
        (pd.Timestamp("1970-01-03 21:00+09:00"), 2.5),
        ([datetime.date(1970, 1, 2), None, pd.NaT], [1, np.nan, np.nan]),
        ([[datetime.datetime(1970, 1, 2, 6)]], [[1.25]]),
        ([datetime.timedelta(hours=12), pd.Timedelta(days=2)], [0.5, 2]),
    ],
)
def test_dates_of_any_kind_count_as_days(times, days):
    np.testing.assert_array_equal(as_array("t", times), np.array(days, dtype=float), strict=True)


def test_a_number_among_dates_is_refused():
    with pytest.raises(ValueError, match="mixes times and numbers"):
        as_array("t", [pd.Timestamp("2000-01-01"), 3.0])


@pytest.mark.parametrize("kind", ESTIMATORS)
@pytest.mark.parametrize("seed", [-1, 0.5, True])
def test_bad_seeds(kind, seed):
    with pytest.raises(ValueError, match=f"seed must be an integer of at least 0, not {seed}"):
        fitted(kind, seed=seed)


@pytest.mark.parametrize(
    ("kind", "name"),
    [
        (kind, name)
        for kind in ESTIMATORS
        for name, default in kind().get_params().items()
        if isinstance(default, bool)
    ],
)
def test_a_string_is_not_taken_for_true(kind, name):
    with pytest.raises(TypeError, match=f"{name} must be True or False, not 'FALSE'"):
        fitted(kind, **{name: "FALSE"})
