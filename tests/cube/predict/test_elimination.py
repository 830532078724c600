"""Whitening by blocks against one dense factorisation."""

import numpy as np
import pytest
import torch

from gpfda_torch.cube.predict.elimination import eliminate_


@pytest.mark.parametrize("size", [1, 16, 41, 300])
def test_it_equals_a_dense_solve_and_reads_one_triangle(size):
    rng = np.random.default_rng(size)
    root, right = rng.normal(size=(2, size, size)), rng.normal(size=(2, size, 3))
    covariance = root @ root.mT + np.eye(size)
    factor = np.linalg.cholesky(covariance)
    upper = np.where(np.tri(size, k=-1, dtype=bool), np.nan, covariance)
    whitened, pivots = eliminate_(torch.tensor(np.concatenate([upper, right], axis=2)))
    np.testing.assert_allclose(whitened, np.linalg.solve(factor, right), atol=1e-9)
    np.testing.assert_allclose(pivots, factor.diagonal(axis1=1, axis2=2))


def test_a_late_negative_pivot_is_an_error():
    joint = torch.eye(40, 41)[None].clone()
    joint[0, 0, 39] = 2
    with pytest.raises(torch.linalg.LinAlgError):
        eliminate_(joint)
