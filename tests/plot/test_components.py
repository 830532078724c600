import numpy as np
import pytest
from gpytorch.kernels import RBFKernel
from matplotlib.figure import Figure

import gpfda_torch as gf


@pytest.fixture
def ax():
    return Figure().subplots()


def decomposition(*sizes):
    grid = np.indices(sizes).reshape(len(sizes), -1).T / 4
    return gf.Decomposition.from_kernel(RBFKernel(), grid, 3)


def test_eigenfunctions_and_their_shares(ax):
    parts = decomposition(20)
    assert gf.plot.eigenfunctions(parts, 2, ax=ax) is ax
    np.testing.assert_array_equal(ax.lines[1].get_ydata(), parts.eigenfunctions[1])
    first, _ = ax.get_legend().get_texts()
    assert f"{parts.cumulative_variance[0]:.1%}" in first.get_text()


def test_eigensurface_of_a_slice(ax):
    parts = decomposition(4, 5, 6)
    assert gf.plot.eigensurface(parts, 1, fixed={1: 0.25}, ax=ax) is ax
    expected = parts.eigenfunctions[1].reshape(4, 5, 6)[:, 1].T
    np.testing.assert_allclose(ax.collections[0].get_array(), expected, atol=1e-9)
    assert ax.get_ylabel() == "input 2"


def test_explained_variance(ax):
    parts = decomposition(4, 5)
    assert gf.plot.explained_variance(parts, label="GP", ax=ax) is ax
    np.testing.assert_array_equal(
        ax.lines[0].get_xydata().T, [[1, 2, 3], parts.cumulative_variance]
    )


def test_bad_input_is_named(ax):
    with pytest.raises(ValueError, match="but 2 vary"):
        gf.plot.eigenfunctions(decomposition(4, 5), ax=ax)
    with pytest.raises(ValueError, match="from 0 to 2, not 3"):
        gf.plot.eigensurface(decomposition(4, 5), 3, ax=ax)
    with pytest.raises(TypeError, match="not GPR"):
        gf.plot.explained_variance(gf.GPR(), ax=ax)


def test_components_of_a_fitted_estimator(ax):
    data = gf.simulate.sparse_curves(40)
    model = gf.PACE(2).fit(data.curve, data.t, data.y)
    t, values = gf.plot.eigenfunctions(model, ax=ax).lines[1].get_data()
    np.testing.assert_allclose(values, model.eigenfunctions_(t)[1])
    assert gf.plot.explained_variance(model, ax=ax).lines[-1].get_ydata()[-1] == pytest.approx(1)
    with pytest.raises(ValueError, match="not fitted"):
        gf.plot.eigenfunctions(gf.PACE(), ax=ax)


def test_each_output_has_its_own_line(ax):
    grid = np.indices((2, 10))[::-1].reshape(2, -1).T * [0.3, 1]
    parts = gf.Decomposition.from_kernel(gf.kernels.ConvolutionKernel(2), grid, 2, np.ones(20))
    first, second = gf.plot.eigenfunctions(parts, ax=ax).lines[2:4]
    both = np.concatenate([first.get_ydata(), second.get_ydata()])
    np.testing.assert_array_equal(both, parts.eigenfunctions[1])
    assert first.get_color() == second.get_color()
    assert first.get_linestyle() != second.get_linestyle()
    assert ax.get_legend().get_texts()[-1].get_text() == "output 1"
    alone = gf.plot.eigenfunctions(parts, fixed={1: 1}, ax=Figure().subplots())
    np.testing.assert_allclose(alone.lines[1].get_ydata(), second.get_ydata(), atol=1e-9)
    with pytest.raises(ValueError, match="but 1 vary"):
        gf.plot.eigensurface(parts, ax=ax)
