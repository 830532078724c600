"""Fixtures for tests of what holds after any number of the optimiser's steps."""

from contextlib import contextmanager
from functools import cache

import pytest

import gpfda_torch as gf
from tests.conftest import make_cloudy

STEPS = 6


@contextmanager
def fits_of(steps):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("gpfda_torch.cube.training._GROUPS", steps)
        patch.setattr("gpfda_torch.cube.training._MINOR_GROUPS", steps // 3)
        yield


@pytest.fixture(scope="module", autouse=True)
def short_fits():
    with fits_of(STEPS):
        yield


@pytest.fixture(scope="module")
def filled(short_fits):
    """In place of the suite's `filled`, which is of a full fit. Do not change it."""
    return _filled()


@cache
def _filled():
    return gf.fill(make_cloudy())
