import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

import gpfda_torch as gf


def test_readings_are_the_truth_plus_noise():
    data = gf.simulate.sparse_curves(600, seed=1)
    assert set(np.bincount(data.curve)) == set(range(6, 13))
    noise = data.y - data.truth(data.t)[data.curve, np.arange(len(data.t))]
    assert_allclose([noise.mean(), noise.var()], [0, 0.25], atol=0.02)
    assert_allclose(data.scores.var(0), [4, 1], rtol=0.15)
    assert_array_equal(gf.simulate.sparse_curves(600, seed=1).y, data.y)
    assert gf.simulate.sparse_curves(600, seed=2).y[0] != data.y[0]


def test_the_design_is_that_of_the_reference(reference):
    case, data = reference("pace"), gf.simulate.sparse_curves(1)
    assert_allclose(data.mean_function(case["grid"]), case["true"]["mean"])
    assert_allclose(data.eigenfunctions(case["grid"]), case["true"]["eigenfunctions"])
    assert {len(t) for t in case["t"]} == set(range(6, 13))
