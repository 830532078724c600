import numpy as np
import pytest
import torch
from torch.testing import assert_close

from gpfda_torch.basis import BSplineBasis, curve_sums
from gpfda_torch.basis.curve_sums import (
    CurveSums,
    pair_equations,
    pooled_equations,
    smooth_covariance,
)
from gpfda_torch.basis.smoothing import NormalEquations


def assert_same(found, wanted):
    assert found.count == wanted.count
    for name in ("gram", "moment", "total"):
        assert_close(getattr(found, name), getattr(wanted, name))


@pytest.mark.parametrize("periodic", [False, True])
def test_sums_give_the_equations_of_every_pair(periodic, monkeypatch):
    monkeypatch.setattr(curve_sums, "_ROWS_AT_ONCE", 7)  # curves straddle the chunks
    random, basis = np.random.default_rng(0), BSplineBasis((0, 2), 7, periodic=periodic)
    index = torch.tensor(random.permutation(np.repeat([0, 1, 3, 4], [1, 3, 6, 20])))
    t, y, mean = (torch.tensor(random.uniform(0, 2, size)) for size in (30, 30, 7))
    sums = CurveSums.of(basis, index, t, y, 5)
    assert_same(sums.pooled(), NormalEquations.of(basis(t), y))
    assert_same(pooled_equations(basis, t, y), sums.pooled())

    j, k = ((index[:, None] == index) & ~torch.eye(30, dtype=torch.bool)).nonzero().T
    design, r = (basis(t[j])[:, :, None] * basis(t[k])[:, None]).flatten(1), y - basis(t) @ mean
    found = pair_equations(basis, sums, index, t, y, mean)
    assert_same(found, NormalEquations.of(design, r[j] * r[k]))


def test_the_smoothed_covariance_leaves_out_noise_and_never_forms_pairs():
    # 300 curves of 1,000 points have 3e8 pairs, whose design would take 150 GB.
    random, basis = np.random.default_rng(0), BSplineBasis((0, 1), 8)
    index, t = torch.arange(300).repeat(1000), torch.tensor(random.random(300_000))
    scores = torch.tensor(random.normal(size=300))
    y = scores[index] * (3 * t).sin() + torch.tensor(random.normal(size=len(t)))
    sums = CurveSums.of(basis, index, t, y, 300)
    pairs = pair_equations(basis, sums, index, t, y, t.new_zeros(8))
    found = basis(t[:50]) @ smooth_covariance(basis, pairs, len(t)) @ basis(t[:50]).T
    wanted = scores.square().mean() * torch.outer((3 * t[:50]).sin(), (3 * t[:50]).sin())
    assert_close(found, wanted, atol=0.04, rtol=0)
