"""Quality flags from the labelled array down to the real screening, and back."""

import numpy as np
import pytest
import xarray as xr

import gpfda_torch as gf
from tests.cube.screen.scenes import CLEAN, SHAPE, TRUTH, patches, spoiled
from tests.eo.short_fits import short_fits  # noqa: F401


def labelled(table):
    coords = dict(zip(("time", "y", "x"), map(np.arange, SHAPE), strict=True))
    return xr.DataArray(table.reshape(SHAPE), coords, name="sst")


DIRTY, BAD = labelled(spoiled(patches(), -3)), labelled(patches())
TEXT = xr.where(BAD, "haze", "clear")


@pytest.fixture(scope="module")
def filler(short_fits):  # noqa: F811
    return gf.Filler(outliers="flag").fit(DIRTY[:9], quality=TEXT[:9].chunk(time=4))


def test_the_report_names_classes_of_text(filler):
    assert "best: clear; haze: " in filler.summary()


def test_a_new_date_with_no_reading_of_the_best_quality(filler):
    hazy = labelled(CLEAN - 3)[10:11]
    with pytest.warns(UserWarning, match="No reading is of the best quality"):
        result = filler.fill(hazy, "all", quality=xr.full_like(TEXT[10:11], "haze"))
    assert abs((result.sst - labelled(TRUTH)).where(result.sst_filled).mean()) < 0.4


def test_unseen_classes_are_learned_anew(filler):
    doubted = filler.fill(DIRTY[9:], quality=BAD[9:] + 5).sst_outlier
    assert (doubted != BAD[9:]).sum() < 0.05 * BAD[9:].sum()
