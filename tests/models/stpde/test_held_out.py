import numpy as np
import pandas as pd
import pytest
import torch

import gpfda_torch as gf
from gpfda_torch.models.stpde.search import held_out_errors
from tests.models.common.fdata import FDataGrid

BOX, T = [[0, 0], [1, 0], [1, 1], [0, 1]], np.linspace(0, 1, 12)


def stations(count=90):
    """A smooth field, plus a lasting departure at each site. Some sites are almost twins."""
    random = np.random.default_rng(0)
    sites = random.uniform(0.05, 0.95, (count, 2))
    sites[1:10:2] = sites[:10:2] + random.normal(0, 0.003, (5, 2))
    y = 4 * np.outer(sites[:, 0], 1 + np.sin(4 * T)) + random.normal(size=(count, 1))
    return sites, y + random.normal(0, 0.03, y.shape)


def smoother(**settings):
    return gf.STPDE(**{"boundary": BOX, "n_nodes": 80, **settings})


@pytest.mark.parametrize("gaps", [0, 0.1])
def test_lasting_departures_do_not_bend_the_surface(gaps):
    sites, y = stations()
    seen = np.where(np.random.default_rng(1).random((35, 12)) < gaps, np.nan, y[:35])
    model = smoother().fit(sites[:35], T, seen)
    found = model.predict(sites[35:], T, noisy=True)
    assert model.summary()["value"]["penalties from"].startswith("held-out sites")
    assert gf.metrics.rmse(y[35:], found.mean) < 1.4  # the departures alone give 1
    assert 0.88 < gf.metrics.coverage(y[35:], found.mean, found.std) < 0.995


def test_gcv_on_request_and_a_warning_of_its_swings():
    sites, y = stations(35)
    with pytest.warns(UserWarning, match="The surface runs from .* but y only from") as caught:
        model = smoother(penalty="gcv").fit(sites, T, y)
    assert caught[0].filename == __file__
    assert model.summary()["value"]["penalties from"] == "GCV"
    with pytest.raises(ValueError, match='"gcv" or None'):
        smoother(penalty="GCV").fit(sites, T, y)


def test_held_out_errors_equal_those_of_fits_without_each_place():
    random = np.random.default_rng(0)
    places, weights = np.array([0, 1, 1, 2, 3, 4]), np.array([1, 2, 1, 3, 1, 2.0])
    space, y = random.normal(size=(5, 4))[places], random.normal(size=(6, 7))
    time, penalty = np.linalg.qr(random.normal(size=(7, 3)))[0] * 7**0.5, random.random(12)
    design = np.kron(space, time)

    def fit(weights):
        weighted = design.T * weights.repeat(7)
        inverse = np.linalg.inv(weighted @ design + np.diag(penalty))
        return y - (design @ inverse @ weighted @ y.ravel()).reshape(6, 7), inverse

    residuals, inverse = fit(weights)
    variances = np.einsum("ip,pjqj,iq->ij", space, inverse.reshape(4, 3, 4, 3), space)
    given = residuals, weights[:, None] + 0 * y, variances, time, places
    errors, spreads = held_out_errors(*map(torch.tensor, given))
    for row, place in enumerate(places):
        wanted, inverse = fit(weights * (places != place))
        np.testing.assert_allclose(errors[row], wanted[row])
        np.testing.assert_allclose(
            spreads[row], np.diag(design @ inverse @ design.T)[7 * row :][:7]
        )


def test_beyond_the_default_box_a_site_gets_the_nearest_value_and_a_warning():
    sites, y = stations(20)
    model = smoother(boundary=None, penalty=(1, 1e-3)).fit(sites, T, y)
    with pytest.warns(UserWarning, match=r"1 of the 2 sites .* sites\[1\]") as caught:
        found = model.predict([[model.nodes_[:, 0].max(), 0.5], [3, 0.5]], T)
    assert caught[0].filename == __file__
    np.testing.assert_allclose(*found.mean)


def test_labels_are_followed_or_refused(tmp_path):
    (sites, y), names = stations(12), [f"site {k}" for k in range(12)]
    model = smoother(penalty=(0.1, 1e-3), n_nodes=30)
    wanted, features = model.fit(sites, T, y).coefficients_, model.transform(y)
    table, frame = pd.DataFrame(sites, names), pd.DataFrame(y, names, T)
    turned = frame.iloc[::-1, ::-1]
    for given in [(table[::-1], T, frame), (table, T, turned), (sites, None, FDataGrid(y, T))]:
        np.testing.assert_allclose(model.fit(*given).coefficients_, wanted)
    np.testing.assert_allclose(model.transform(FDataGrid(y, T)), features)
    with pytest.raises(ValueError, match="has its own grid"):
        model.transform(FDataGrid(y, 2 * T))

    twice = model.fit(sites, T, [y, y]).coefficients_
    np.testing.assert_allclose(model.fit(table, T, [frame, turned]).coefficients_, twice)
    model.save(tmp_path / "model")
    np.testing.assert_allclose(gf.load(tmp_path / "model").transform(turned), features)
    with pytest.raises(ValueError, match="cannot be aligned"):
        model.transform(frame.rename(str.upper))
    with pytest.raises(ValueError, match="cannot be aligned"):
        model.fit(table.rename(str.upper), T, frame)
    with pytest.raises(ValueError, match="t may be None only"):
        model.fit(sites, None, y)
