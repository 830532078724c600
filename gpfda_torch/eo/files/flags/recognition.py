"""Recognise quality flags, and say how to use those that were not asked for."""

import re
import shlex
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from gpfda_torch.eo.arrays.kinds import has_flags

# In lower case, with an underscore between words.
_USUAL = re.compile(
    r"(^|_)([mqs]?flags?|q[acf]|dqf|qual|qualifiers?|scl|c?fmask|reliability|cloud_?mask)(_|\d*$)"
    r"|(?<!air_)(?<!water_)(?<![a-z])quality(?!_index)|_(attributes|cd)$"
)
_NO_UNITS = ("", "1", "none", "None", "N/A", "bit field", "class")
# What a product's own guide suggests.
_TESTS = {
    "quality_level": ">=4",
    "qc_day": "[0-1]=0",
    "qc_night": "[0-1]=0",
    "qa_pixel": "[0-4]=0",
    "scl": "=4,5,6",
}


def has_flag_name(name: str) -> bool:
    """Whether providers give such names to their flags.

    >>> [has_flag_name(name) for name in ("QC_Day", "SummaryQA", "l2p_flags", "air_quality")]
    [True, True, True, False]
    """
    words = re.sub(r"(?<=[a-z])(?=[A-Z])|\W+", "_", name.strip())
    return bool(_USUAL.search(words.lower()))


def is_flag(stored: xr.DataArray) -> bool:
    """Whether a variable is marked or named as a flag. A model's `qc`, in kg/kg, is none."""
    bare = stored.dtype.kind in "biu" or str(stored.attrs.get("units", "")) in _NO_UNITS
    marked = str(stored.attrs.get("standard_name")).endswith(("status_flag", "quality_flag"))
    # A quantity, which has units, may keep a few values for land or a pole hole.
    marked |= has_flags(stored.attrs) and str(stored.attrs.get("units", "")) in _NO_UNITS
    return marked or (bare and has_flag_name(str(stored.name)))


def note_unused_flags(flags: Mapping[str, Mapping[Any, Any]]) -> None:
    """Warn of these flags, which come with their attributes."""
    if not flags:
        return
    name = min(flags, key=lambda name: name.lower() not in _TESTS)
    attrs = flags[name]
    classes = np.ravel(attrs.get("flag_values", []))
    usual = "[BIT]=0" if "flag_masks" in attrs else "=GOOD,VALUES"
    words = str(attrs.get("flag_meanings", "")).split()
    legend = ""
    if 0 < len(words) == len(classes) <= 12:
        legend = " Its values are " + ", ".join(map("{} {}".format, classes, words)) + "."
    warnings.warn(
        f"{_listed(list(flags), 'flag')} not used, so flagged readings count like the rest. "
        f"Weigh them with --quality {shlex.quote(name)}, or keep only the good ones, as with "
        f"--keep {shlex.quote(name + _TESTS.get(name.lower(), usual))}.{legend}",
        stacklevel=2,
    )


def note_unused_errors(names: Sequence[str]) -> None:
    """Warn of these variables, which seem to hold the readings' errors."""
    if names:
        warnings.warn(
            f"{_listed(names, 'error')} not used. If it is each reading's standard deviation, "
            f"give --error {shlex.quote(names[0])}.",
            stacklevel=2,
        )


def _listed(names: Sequence[str], kind: str) -> str:
    return f"The {kind}s {', '.join(names)} are" if names[1:] else f"The {kind} {names[0]} is"
