"""The number of components: "auto", and the warning of the default."""

import warnings

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from sklearn.base import clone

import gpfda_torch as gf
from gpfda_torch.models.scalar_on_function import estimators
from gpfda_torch.models.scalar_on_function.selection import held_out
from gpfda_torch.models.scalar_on_function.stages import StagedRegression

both = pytest.mark.parametrize("kind", [gf.FPCR, gf.FPLS])


def simulate(count, seed=0, used=5, noise=0.1):
    """Curves of eight components, of which the one numbered `used` gives the response."""
    random, order = np.random.default_rng(seed), np.arange(1, 9)
    scores = random.normal(size=(count, 8))
    x = scores / order**2 @ np.sin(np.pi * np.outer(order, np.linspace(0, 1, 20)))
    return x + random.normal(0, 1e-3, x.shape), scores[:, used] + random.normal(0, noise, count)


@both
def test_auto_finds_a_late_component(kind):
    x, y = map(torch.tensor, simulate(150))
    with torch.device("meta"):
        model = kind("auto").fit(x, y)
    assert 6 <= model.n_components_ <= 10
    assert model.score(*simulate(200, 1)) > 0.98
    assert_allclose(model.predict(x), kind(model.n_components_).fit(x, y).predict(x))


@both
def test_auto_on_noise_on_exact_fits_and_on_few_cases(kind):
    x, y = simulate(100, noise=100)
    assert kind("auto").fit(x, y).n_components_ <= 2
    assert kind("auto").fit(np.outer(y, x[0]), y).n_components_ == 1
    assert np.isfinite(kind("auto").fit(x[:2], y[:2]).predict(x)).all()
    with pytest.raises(ValueError, match="or \"auto\", not 'cv'"):
        kind("cv").fit(x, y)


@both
def test_held_out_errors_are_those_of_refits(kind):
    (x, y), model = simulate(12), kind(3).fit(*simulate(12))
    regression, random = (
        StagedRegression(model._source, True, model._basis),
        np.random.default_rng(0),
    )
    found = held_out(regression, torch.tensor(x), torch.tensor(y)[:, None], 3, 12, random)
    stages = kind(3).fit(x[1:], y[1:]).staged_predict(x[:1])
    assert_allclose(found[0, :, 0], np.hstack([y[1:].mean(), *stages]) - y[0])


def test_an_unclear_choice_is_averaged(monkeypatch):
    x, y = simulate(16, used=3, noise=0.7)
    model = gf.FPCR("auto").fit(x, y)
    assert not np.allclose(model.predict(x), gf.FPCR(model.n_components_).fit(x, y).predict(x))
    monkeypatch.setattr(estimators, "chosen_shares", lambda *_: torch.tensor([1, 0.25, 0.25]))
    one, _, three = gf.FPCR(3).fit(x, y).staged_predict(x)
    assert_allclose(model.fit(x, y).predict(x), 0.75 * one + 0.25 * three)
    assert model.summary().loc["R² with 3", "value"] == pytest.approx(model.score(x, y))


@both
def test_only_the_default_warns_and_only_with_cause(kind):
    with pytest.warns(UserWarning, match='too few.*n_components="auto"') as caught:
        assert clone(kind()).fit(*simulate(80)).n_components_ == 2
    assert caught[0].filename == __file__
    with warnings.catch_warnings(action="error"):
        kind(2).fit(*simulate(80))
        kind().fit(*simulate(80, used=0, noise=0.5))
        kind().fit(*simulate(30, noise=100))
