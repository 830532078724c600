import numpy as np
import pytest
from gpytorch.kernels import RBFKernel
from matplotlib.figure import Figure

import gpfda_torch as gf

DATA = gf.simulate.spatial_curves("C", shape=(8, 7))


@pytest.fixture(scope="module")
def model():
    kernel = RBFKernel(ard_num_dims=2).initialize(lengthscale=1.0).double()
    kernel.lengthscale = kernel.lengthscale.detach() * kernel.lengthscale.new_tensor([1.0, 4.0])
    return gf.CPACE(2, kernel.requires_grad_(False)).fit(DATA.sites, DATA.t, DATA.y)


def drawn(plot, *args, **options):
    ax = plot(*args, sites=DATA.grid, ax=Figure().subplots(), **options)
    return ax.collections[0].get_array().T.ravel()


def test_score_map_shows_the_predicted_scores(model):
    wanted = model.predict_scores(DATA.grid)[:, 1]
    np.testing.assert_allclose(drawn(gf.plot.score_map, model, 1), wanted)


@pytest.mark.parametrize(("axis", "wanted"), [(0, 1.0), (1, 4.0), (None, 2.0)])
def test_lengthscale_map_reads_the_kernels_length_scales(model, axis, wanted):
    np.testing.assert_allclose(drawn(gf.plot.lengthscale_map, model, axis=axis), wanted, rtol=1e-4)


def test_sites_across_the_date_line_are_drawn_together_in_km():
    kernel = RBFKernel().initialize(lengthscale=200.0).requires_grad_(False)
    sites = DATA.sites + np.array([180, 0])
    model = gf.CPACE(1, kernel, lonlat=True).fit(sites, DATA.t, DATA.y)
    ax = gf.plot.lengthscale_map(model, ax=Figure().subplots())
    assert np.ptp(ax.get_xlim()) < 15
    np.testing.assert_allclose(np.ma.compressed(ax.collections[0].get_array()), 200, rtol=1e-3)


@pytest.mark.parametrize("plot", [gf.plot.score_map, gf.plot.lengthscale_map])
def test_bad_requests(model, plot):
    with pytest.raises(ValueError, match="component must be from 0 to 1, not 2"):
        plot(model, 2)
    with pytest.raises(TypeError, match="not a GPR"):
        plot(gf.GPR())
