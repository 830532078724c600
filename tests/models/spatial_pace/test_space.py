import pickle

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal
from sklearn.base import clone

import gpfda_torch as gf
from gpfda_torch.kernels import AnisotropicKernel, GeneralMaternKernel
from gpfda_torch.models.pace.reduced_rank import ScorePosterior
from gpfda_torch.models.spatial_pace.space.correlogram import Correlogram, correlogram, fit_matern
from gpfda_torch.models.spatial_pace.space.site_pairs import grid_steps, group_pairs

DATA = gf.simulate.spatial_curves("C", shape=(12, 12), n_seen=90)
ROWS = DATA.sites, DATA.t, DATA.y
T = DATA.times[4:-4:12]


@pytest.fixture(scope="module")
def fitted():
    return gf.SPACE(2, nu=1.5).fit(*ROWS)


def test_reconstruction_equals_dense(fitted):
    def covariance(a, s, b, t):
        between = [k(torch.tensor(a), torch.tensor(b)).to_dense() for k in fitted.score_kernels_]
        left, right = fitted.eigenfunctions_(s), fitted.eigenfunctions_(t)
        return np.einsum("ki,kij,kj->ij", left, torch.stack(between).detach(), right)

    sites = np.array([DATA.sites[0], [0.1, 0.2], [40.0, 40.0]])
    new, seen = (np.repeat(sites, len(T), 0), np.tile(T, 3)), (DATA.sites, DATA.t)
    own = covariance(*seen, *seen) + fitted.noise_variance_ * np.eye(len(DATA.t))
    cross, residuals = covariance(*new, *seen), DATA.y - fitted.mean_function_(DATA.t)
    gain, found = np.linalg.solve(own, cross.T).T, fitted.predict(sites, T)
    assert_allclose(found.mean.ravel(), fitted.mean_function_(new[1]) + gain @ residuals, atol=1e-7)
    scores = torch.tensor(fitted.predict_scores(sites))
    from_shapes = fitted._shape_errors.variance(scores, torch.tensor(T)).numpy().ravel()
    wanted = np.diag(covariance(*new, *new) - gain @ cross.T) + from_shapes
    assert_allclose(found.std.ravel() ** 2, wanted, 1e-6)
    assert fitted.log_likelihood_ == pytest.approx(multivariate_normal(cov=own).logpdf(residuals))


def test_correlations_are_corrected_for_shrinkage():
    random, n, truth = np.random.default_rng(0), 100_000, np.array([0.8, -0.3])
    first = random.normal(size=(n, 2))
    z = np.concatenate([first, truth * first + np.sqrt(1 - truth**2) * random.normal(size=(n, 2))])
    design = random.normal(0.7, 1, (2 * n, 1, 2))  # one reading a site, of two scores
    covariance = np.linalg.inv(np.eye(2) + design.mT @ design)
    mean = covariance @ design.mT @ (design @ z[..., None] + random.normal(size=(2 * n, 1, 1)))
    points = np.concatenate([3 * np.arange(n), 3 * np.arange(n) + 1.0])[:, None]
    scores = ScorePosterior(torch.tensor(mean[..., 0]), torch.tensor(covariance), None)
    found = correlogram(scores, group_pairs(points, 1.5, None))
    assert found.pairs.tolist() == [n]
    assert_allclose(found.correlations[0], truth, atol=0.03)


def test_pairs_by_lag_and_by_ring():
    points = np.indices((5, 4)).reshape(2, -1).T * [0.1, 0.15] + 1e4
    assert_allclose(grid_steps(points[1:]), [0.1, 0.15])
    assert grid_steps(np.random.default_rng(0).random((30, 2))) is None
    pairs = group_pairs(points, 0.19, grid_steps(points))
    found = dict(zip(map(tuple, pairs.lags.round(6)), np.bincount(pairs.group), strict=True))
    assert found == {(0, 0.15): 15, (0.1, -0.15): 12, (0.1, 0): 16, (0.1, 0.15): 12}
    rings = group_pairs(points, 0.19, None)
    assert sorted(np.bincount(rings.group)) == [12, 12, 15, 16]


def test_a_matern_is_recovered_from_its_own_values():
    true = AnisotropicKernel(GeneralMaternKernel(1.2), 2).double()
    true.base_kernel.lengthscale, true.ratio, true.angle = 300.0, 2.5, 0.6
    lags = torch.tensor(group_pairs(100.0 * np.indices((9, 9)).reshape(2, -1).T, 500, 100).lags)
    values = true(lags, 0 * lags, diag=True).detach()[:, None]
    pairs = torch.full((len(lags),), 5000)
    kernel, problem = fit_matern(
        Correlogram(lags, pairs, values, 4000 + 0 * values), [0], None, True
    )
    found = kernel.base_kernel.lengthscale, kernel.base_kernel.nu, kernel.ratio, kernel.angle
    assert problem is None
    assert_allclose([value.item() for value in found], [300, 1.2, 2.5, 0.6], rtol=0.02)


@pytest.mark.parametrize("radius", [None, 3.0])
def test_anisotropy_is_found_and_pace_is_beaten(radius):
    stretch, ratios, coverages = np.array([0.5, 2.0]), [], []
    for seed in range(3):  # one draw holds few independent patches, so its figures stray far
        data = gf.simulate.spatial_curves("C", seed, shape=(20, 20), n_seen=300)
        model = gf.SPACE(radius=radius).fit(data.sites * stretch, data.t, data.y)
        alone = gf.PACE(2).fit(list(map(tuple, data.sites)), data.t, data.y)
        found, seen = model.predict(data.grid * stretch, T), data.seen
        truth, table = data.truth[:, 4:-4:12], model.summary()["value"]
        error = gf.metrics.rmse(truth[seen], alone.predict(alone.curves_, T).mean)
        assert gf.metrics.rmse(truth[seen], found.mean[seen]) < 0.75 * error
        assert gf.metrics.rmse(truth[~seen], found.mean[~seen]) < error
        assert abs(np.sin(table["angle[0]"])) < 0.2
        assert model.correlations_["distance"].max() <= (radius or model.radius_)
        ratios += [table["ratio[0]"], table["ratio[1]"]]
        coverages.append(gf.metrics.coverage(truth, found.mean, found.std))
    assert np.median(ratios) == pytest.approx(4, rel=0.35)
    assert 0.88 < np.mean(coverages) < 0.98


def test_separable_components_share_one_correlation(fitted):
    def by_component(model):
        return model.correlations_["fitted"].to_numpy().reshape(2, -1)

    first, second = by_component(gf.SPACE(2, nu=1.5, separable=True).fit(*ROWS))
    assert_allclose(first, second)
    assert np.ptp(by_component(fitted), axis=0).max() > 0.05


def test_independent_curves_lose_nothing():
    data = gf.simulate.spatial_curves("A", shape=(14, 14), n_seen=196)
    model = gf.SPACE(2).fit(data.sites, data.t, data.y)
    alone = gf.PACE(2).fit(list(map(tuple, data.sites)), data.t, data.y)
    assert model.correlations_["fitted"].max() < 0.2
    assert gf.metrics.rmse(alone.scores_, model.scores_) < 0.03


def test_units_tensors_devices_and_copies(fitted):
    wanted, state = fitted.predict(DATA.grid[:5], T), torch.random.get_rng_state()
    y = torch.tensor(1e3 * DATA.y)
    with torch.device("meta"):
        model = clone(fitted).fit(1e4 * DATA.sites + 5e6, DATA.t, y)
    found = pickle.loads(pickle.dumps(model)).predict(1e4 * DATA.grid[:5] + 5e6, T)
    torch.testing.assert_close(found.mean / 1e3, torch.tensor(wanted.mean), atol=2e-3, rtol=0)
    assert torch.equal(state, torch.random.get_rng_state())


def test_longitudes_across_the_date_line():
    east = DATA.sites + np.array([180, 60])
    west = np.column_stack([(east[:, 0] + 180) % 360 - 180, east[:, 1]])
    models = [gf.SPACE(2, nu=1.5, lonlat=True).fit(s, DATA.t, DATA.y) for s in (east, west)]
    assert_allclose(*(model.predict([[181.0, 60.0]], T).mean for model in models), atol=1e-6)
    assert 100 < models[0].radius_ < 1000


def test_sites_on_a_line_and_sites_with_no_reading():
    y = np.where(DATA.sites[:, 0] == DATA.sites[0, 0], np.nan, DATA.y)
    model = gf.SPACE(1, nu=0.5).fit(DATA.sites[:, 0], DATA.t, y)
    found = model.predict(model.sites_, [1.0])  # where the eigenfunction is far from zero
    assert model.scores_.shape == (12, 1)
    assert found.std.argmax() == 0


def test_a_spare_component_does_no_harm(fitted):
    found = gf.SPACE(4, nu=1.5).fit(*ROWS).predict(DATA.grid, T)
    assert gf.metrics.rmse(fitted.predict(DATA.grid, T).mean, found.mean) < 0.06


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"radius": 0.1}, r"No two sites lie within radius=0.1 .* 0.833"),
        ({"radius": -1}, "radius must be a positive"),
        ({"nu": "1"}, "nu must be a positive"),
        ({"n_components": 90}, "more than the data support"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        gf.SPACE(**settings).fit(*ROWS)
