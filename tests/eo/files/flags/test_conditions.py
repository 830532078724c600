"""What each spelling of `--keep` keeps."""

import numpy as np
import pytest
import xarray as xr

from gpfda_torch.eo.files.flags.conditions import Condition

FLAGS = np.array([0, 1, 2, 4, 5, 65, -128, -1], "i1")


@pytest.mark.parametrize(
    ("text", "kept"),
    [
        ("q>=4", [4, 5, 65]),
        ("q < 2", [0, 1, -128]),
        ("q=4,5", [4, 5]),
        ("q in {4, 5}", [4, 5]),
        ("q not in [0,1,2,-1]", [4, 5, 65, -128]),
        ("q==best", [5]),
        ("q[0-1]==0", [0, 4, -128]),
        ("q[6-7]=1,2", [65, -128]),
        ("q[7]=1", [-128]),
        ("q&0b101=0", [0, 2, -128]),
        ("q & 0x41 != 0", [1, 5, 65]),
        ("my qa_[0-9]*.tif[2]=1", [4, 5]),
    ],
)
def test_the_flags_that_pass(text, kept):
    attrs = {"_FillValue": -1, "flag_values": [0, 5], "flag_meanings": "bad best"}
    assert (
        FLAGS[Condition.parse(text).passes(xr.Variable("x", FLAGS, attrs)).values].tolist() == kept
    )


@pytest.mark.parametrize(
    "text",
    [
        "q",
        ">4",
        "q=>4",
        "q>",
        "q>1,2",
        "q>a",
        "q[0-1]=4",
        "q&6=1",
        "q[0:2]=0",
        "q>1 & r<2",
        "q[8]=0",
    ],
)
def test_a_faulty_test_is_refused(text):
    with pytest.raises(ValueError, match="--keep"):
        Condition.parse(text).passes(xr.Variable("x", FLAGS))
