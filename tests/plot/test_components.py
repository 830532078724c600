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
