import numpy as np
import pandas as pd
import pytest
import torch
from gpytorch.kernels import MaternKernel
from matplotlib.figure import Figure
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal

import gpfda_torch as gf
from gpfda_torch.kernels.nugget import NuggetKernel, without_nuggets
from gpfda_torch.models.pace.reduced_rank import ScorePosterior
from gpfda_torch.models.spatial_pace.space.nuggets import NoisyScores
from tests.models.spatial_pace.test_cpace import ROWS, assert_is_dense

T = np.linspace(0, 1, 6)


def stations(count=140, seen=40):
    """A smooth score plus each site's own part, at sites of which some are almost twins."""
    random = np.random.default_rng(0)
    sites = random.random((count, 2))
    sites[1:20:2] = sites[:20:2] + random.normal(0, 0.004, (10, 2))
    scores = 3 * np.sin(3 * sites[:, 0]) * np.cos(3 * sites[:, 1]) + random.normal(0, 0.8, count)
    y = np.outer(scores, 1 + T) + random.normal(0, 0.05, (count, 6))
    return (sites[:seen].repeat(6, 0), np.tile(T, seen), y[:seen].ravel()), sites[seen:], y[seen:]


def test_the_kernel_is_its_formula():
    x = torch.tensor([[0.0], [0.5], [0.0]], dtype=torch.float64)
    kernel = NuggetKernel(MaternKernel(0.5).double().initialize(lengthscale=2.0), 3.0, 0.5)
    distances = cdist(x, x)
    shared = 2 * np.exp(-distances / 2)
    with torch.no_grad():
        np.testing.assert_allclose(without_nuggets(kernel)(x).to_dense(), shared, rtol=1e-6)
        np.testing.assert_allclose(kernel(x).to_dense(), shared + (distances == 0), rtol=1e-6)
        np.testing.assert_allclose(kernel(x, diag=True), 3)


@pytest.mark.parametrize("kind", [gf.CPACE, gf.SPACE])
def test_a_nugget_is_found_and_new_sites_gain(kind):
    rows, sites, y = stations()
    plain, model = (kind(1, nugget=nugget).fit(*rows) for nugget in (False, "auto"))
    found = model.predict(sites, T, noisy=True)
    assert gf.metrics.rmse(y, found.mean) < 0.9 * gf.metrics.rmse(y, plain.predict(sites, T).mean)
    assert 0.88 < gf.metrics.coverage(y, found.mean, found.std) < 0.995
    assert model.score_kernels_[0].outputscale.item() == pytest.approx(model.eigenvalues_[0])
    assert set(model.summary().index) > set(plain.summary().index)
    lengths = gf.plot.lengthscale_map(model, ax=Figure().subplots()).collections[0].get_array()
    assert lengths.min() > 0.1


def test_no_nugget_without_need_or_in_a_given_kernel():
    for model in (gf.CPACE(2), gf.SPACE(2, nu=1.5)):
        assert not any(isinstance(k, NuggetKernel) for k in model.fit(*ROWS).score_kernels_)
    model = gf.CPACE(kernel=["matern12", MaternKernel()], nugget=True).fit(*ROWS)
    assert [isinstance(k, NuggetKernel) for k in model.score_kernels_] == [True, False]


@pytest.mark.parametrize("inference", ["auto", gf.Vecchia(28), gf.Nystrom(10)], ids=str)
def test_each_method_equals_the_dense_gp(inference):
    assert_is_dense(gf.CPACE(2, nugget=True, inference=inference).fit(*ROWS))


def test_the_likelihood_of_shrunken_scores_is_that_of_their_readings():
    random = np.random.default_rng(0)
    sites, slopes, y = random.random((5, 1)), 0.5 + random.random(5), random.normal(size=5)
    left = 1 / (1 + slopes**2)
    parts = torch.tensor(left * slopes * y)[:, None], torch.tensor(left)[:, None, None]
    scores = NoisyScores.of(ScorePosterior(*parts, None), torch.tensor(sites))
    found = scores.log_likelihood(MaternKernel(0.5).double().initialize(lengthscale=1.0), [0])
    covariance = np.outer(slopes, slopes) * np.exp(-cdist(sites, sites)) + np.eye(5)
    assert found.item() == pytest.approx(multivariate_normal(cov=covariance).logpdf(y))


@pytest.mark.parametrize("model", [gf.CPACE(1, "white"), gf.SPACE(1, nu=0.5)], ids=str)
def test_rows_are_paired_by_label(model):
    labels = [f"row {k}" for k in range(len(ROWS[2]))]
    sites, t, y = pd.DataFrame(ROWS[0], labels), *(pd.Series(own, labels) for own in ROWS[1:])
    wanted = model.fit(*ROWS).scores_
    np.testing.assert_allclose(model.fit(sites[::-1], t.sort_values(), y).scores_, wanted)
    with pytest.raises(ValueError, match="must have the columns"):
        model.predict(sites[[1, 0]], T)
    with pytest.raises(ValueError, match="cannot be aligned"):
        model.fit(sites, t.rename(str.upper), y)


def test_covariates_are_paired_by_label():
    (sites, t, y), _, _ = stations()
    names = pd.Index([f"site {k}" for k in range(40)])
    table, height = pd.DataFrame(sites[::6], names), pd.Series(np.arange(40.0) % 7, names)
    y = pd.Series(y + 5 * (1 + t) * height.to_numpy().repeat(6), names.repeat(6))
    model = gf.CPACE(1, nugget=True).fit(table, t, y, covariates=height[::-1])
    np.testing.assert_allclose(model.covariate_effects_(T)[0], 5 * (1 + T), rtol=0.05)
    for method in (model.predict, model.sample):
        found, wanted = (method(table, T, covariates=z) for z in (height[::-1], height.to_numpy()))
        np.testing.assert_array_equal(found, wanted)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (gf.CPACE(nugget="yes"), 'nugget must be "auto", True or False'),
        (gf.CPACE(residual="yes"), 'residual must be "auto", True or False'),
        (gf.SPACE(nugget="yes"), 'nugget must be "auto", True or False'),
        (gf.SPACE(residual=True), "use CPACE"),
    ],
)
def test_bad_switches(model, message):
    with pytest.raises(ValueError, match=message):
        model.fit(*ROWS)
