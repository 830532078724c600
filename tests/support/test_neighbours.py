import numpy as np
import pytest

from gpfda_torch.support.neighbours import NeighbourSearch, _numbered, compact_blocks

POINTS = np.indices((90, 90)).reshape(2, -1).T.astype(float)


@pytest.mark.parametrize(("n", "size"), [(1, 5), (7, 1), (100, 7), (8100, 48)])
def test_blocks_hold_each_point_once(n, size):
    blocks = compact_blocks(POINTS[:n], size)
    assert blocks.shape == (-(-n // size), size)
    assert sorted(blocks[blocks >= 0]) == list(range(n))


def test_blocks_are_compact():
    assert np.ptp(POINTS[compact_blocks(POINTS, 36)], axis=1).max() <= 12


def test_neighbours_surround_a_large_gap_and_include_a_lone_pixel_in_it():
    search, radius = NeighbourSearch(POINTS), np.hypot(*(POINTS - 45).T)
    lone = 45 * 90 + 42
    pool = np.append(np.flatnonzero(radius > 20), lone)
    block = search.blocks(np.flatnonzero(np.hypot(*(POINTS - [45, 28]).T) < 2), 16)
    (chosen,) = search.at_all_scales(block, pool, 64)
    assert len(set(chosen) & set(pool)) == 64
    assert lone in chosen
    assert 45 * 90 + 24 in chosen  # the nearest
    assert (POINTS[chosen, 1] > 60).any()  # beyond the far edge


@pytest.mark.parametrize("size", [0, 1, 9])
def test_a_small_pool_is_taken_whole(size):
    pool = 500 * np.arange(size)
    (chosen,) = NeighbourSearch(POINTS).at_all_scales(np.array([[3, 4, -1]]), pool, 9)
    assert sorted(chosen) == [-1] * (9 - size) + list(pool)


def test_scattered_targets_each_get_their_nearest_point():
    block, taken = np.array([[0, 4000, 8099]]), np.array([[4000]])
    (chosen,) = NeighbourSearch(POINTS).nearest(block, np.arange(8100), 2, taken)
    assert sorted(chosen) == [0, 8099]


def test_cells_of_many_wide_axes_do_not_overflow():
    columns = np.zeros((9, 4), dtype=np.intp)
    columns[0, 1], columns[:, 2], columns[:, 3] = 1, 2**16 - 1, 2**16 - 1
    assert _numbered(columns).tolist() == [0, 1, 2, 2]
